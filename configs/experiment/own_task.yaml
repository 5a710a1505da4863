# @package _global_
# A starting point for your own task and model, on the hardware that is there. It is the default with
# `env=prompts`, `agent`, `gym`, `openenv` and `reasoning_gym`, and with an environment of your own.
defaults:
  - override /sampler: auto
  - override /trainer: auto

update:
  mini_batch_turns: 64
  even_mini_batches: true

evaluation:
  every: 10
