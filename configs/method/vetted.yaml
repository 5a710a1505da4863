# The student imitates its own better episodes. It also distils from the teacher, but only on types of task
# where the rewards show that the teacher knows better. See docs/how-to/teachers.md.
defaults:
  - distill
  - _self_

_target_: craft.methods.vetted.Vetted
policy_weight: 20.0
weight: 4.0
# How much of its weight the earlier evidence about the teacher keeps, each time that a step plays the same
# type of task. A lower value forgets sooner.
evidence_decay: 0.8
