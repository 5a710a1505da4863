# The teacher rescales each token's advantage.
defaults:
  - grpo
  - _self_

_target_: craft.methods.rlsd.Rlsd
rlsd:
  mix: 0.5 # falls linearly to 0 at decay_steps
  decay_steps: 100
  clip: 0.2
