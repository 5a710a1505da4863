# distill, as far as rewards show that the teacher is better, for each type of task.
defaults:
  - distill
  - _self_

_target_: craft.methods.vetted.Vetted
