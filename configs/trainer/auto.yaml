# One GPU if there is one, and otherwise the CPU.
defaults:
  - cpu
  - _self_

accelerator: auto # a GPU if there is one
