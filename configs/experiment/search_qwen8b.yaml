# @package _global_
# The paper's run of Qwen3-8B on Search-QA.
defaults:
  - override /env: search
  - override /model: qwen8b
  - override /sampler: vllm
  - override /trainer: fsdp

entropy_weight: 0.001

model:
  activation_checkpointing: true

update:
  even_mini_batches: false
  dither: false
