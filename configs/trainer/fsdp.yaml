# All the GPUs, each with a shard of the model and of the optimiser's state. It also runs on one GPU.
defaults:
  - ddp
  - _self_

strategy: fsdp
