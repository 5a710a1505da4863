# @package _global_
defaults:
  - override /env: search
  - override /model: qwen7b
  - override /sampler: vllm
  - override /trainer: fsdp

update:
  even_mini_batches: false
