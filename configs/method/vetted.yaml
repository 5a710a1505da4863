# distill, as far as rewards show that the teacher is better, for each type of task.
defaults:
  - distill
  - _self_

_target_: craft.methods.vetted.Vetted
evidence_decay: 0.8 # what older evidence on a type of task keeps of its weight, each time there is new
