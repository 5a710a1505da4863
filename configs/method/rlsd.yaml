# RLSD, in which the teacher changes the size of each token's advantage, but never its sign.
defaults:
  - grpo
  - _self_

_target_: craft.methods.rlsd.Rlsd
rlsd:
  # The share of the advantage that the teacher rescales at the start. It falls linearly to 0.
  mix: 0.5
  # The step at which that share reaches 0. From then on the loss is GRPO's.
  decay_steps: 100
  # The teacher's factor is kept within this distance of 1.
  clip: 0.2
