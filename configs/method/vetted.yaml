# For each type of task: imitate the better episodes, and distil as far as rewards bear the teacher out.
defaults:
  - distill
  - _self_

_target_: craft.methods.vetted.Vetted
policy_weight: 20.0
weight: 4.0
evidence_decay: 0.8 # the weight that evidence on a type of task keeps, at each step that plays the type
