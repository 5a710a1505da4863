# @package _global_
# The paper's run of Qwen3-1.7B on WebShop.
defaults:
  - override /env: webshop
  - override /model: qwen1.7b
  - override /sampler: vllm
  - override /trainer: fsdp

entropy_weight: 0.001

model:
  activation_checkpointing: true

update:
  even_mini_batches: false
  dither: false
