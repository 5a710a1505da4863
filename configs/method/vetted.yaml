# distill, as far as rewards show that the teacher is better, for each type of task.
defaults:
  - distill
  - _self_

_target_: craft.methods.vetted.Vetted
weight: 0.7
evidence_decay: 0.8 # the weight that evidence on a type of task keeps, at each step that plays the type
