# All the GPUs, each with a whole copy of the model and of the optimiser's state.
defaults:
  - cpu
  - _self_

accelerator: auto
strategy: ddp
devices: auto
