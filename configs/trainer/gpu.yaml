# One GPU.
defaults:
  - cpu
  - _self_

accelerator: gpu
