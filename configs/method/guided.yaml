# Half of a group may play with the hint. The student imitates the better of those episodes without it.
defaults:
  - grpo
  - _self_

_target_: craft.methods.guided.Guided
weight: 1.0 # of the imitation term
evidence_decay: 0.8 # the weight that a task type's earlier rewards keep, at each step that plays the type
