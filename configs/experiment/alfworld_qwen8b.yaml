# @package _global_
defaults:
  - override /env: alfworld
  - override /model: qwen8b
  - override /sampler: vllm
  - override /trainer: fsdp

update:
  even_mini_batches: false
