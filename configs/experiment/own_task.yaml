# @package _global_
# A model that you name, on the hardware that is there. env=prompts, gym and openenv start from this.
defaults:
  - override /sampler: auto
  - override /trainer: auto

model:
  activation_checkpointing: true

update:
  mini_batch_turns: 64
  even_mini_batches: true

evaluation:
  every: 10
