# Half of a group may play with the hint. The student imitates the better of those episodes without it.
defaults:
  - grpo
  - _self_

_target_: craft.methods.guided.Guided
# The weight of the loss that imitates the episodes that were played with a hint.
weight: 1.0
# What the negative advantages of the student's own episodes are multiplied by. With 0 it learns only from its
# better episodes, which was faster in our runs. With 1 its own episodes get GRPO's whole gradient.
failure_weight: 0.0
# How much of their weight earlier rewards keep, each time that a step plays the same type of task. Those
# rewards decide whether the hint is still worth playing. A lower value forgets sooner.
evidence_decay: 0.8
# Where a group has both successes and failures, its best success is learned again this many steps later.
# That plays no episode, and lengthens the update. `[]` turns it off.
replay_after: [1, 2, 3, 4]
