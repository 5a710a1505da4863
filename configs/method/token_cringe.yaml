# Raises tokens that the teacher prefers, and lowers the others against a rival.
defaults:
  - grpo
  - _self_

_target_: craft.methods.cringe.TokenCringe
cringe:
  weight: 0.01
  sharpness: 5.0
  rivals: 5
  gate_threshold: 0.1
