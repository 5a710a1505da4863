# Gated self-distillation.
defaults:
  - grpo
  - _self_

_target_: craft.methods.sdar.Sdar
sdar:
  weight: 0.01
  sharpness: 5.0
