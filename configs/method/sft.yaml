# Supervised fine-tuning on the replies in a column. For a task that has none, it imitates the environment's
# expert.
_target_: craft.methods.sft.Sft
# The column that holds the replies to imitate, as one text or as a list of messages.
column: ${teacher.hint_column}
# With `true`, the model learns only from the replies whose episode the environment counts as a success.
only_successes: false
