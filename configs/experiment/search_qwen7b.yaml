# @package _global_
# The paper's run of Qwen2.5-7B-Instruct on Search-QA.
defaults:
  - override /env: search
  - override /model: qwen7b
  - override /sampler: vllm
  - override /trainer: fsdp

entropy_weight: 0.001

model:
  activation_checkpointing: true

update:
  even_mini_batches: false
  dither: false
