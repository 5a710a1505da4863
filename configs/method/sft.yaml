# Imitates a column's replies, or where a task has none the environment's expert.
_target_: craft.methods.sft.Sft
column: ${teacher.hint_column}
only_successes: false # true leaves out the replies that the reward rejects
