# @package _global_
defaults:
  - override /env: prompts
  - override /model: smollm2 # HuggingFaceTB/SmolLM2-135M-Instruct

env:
  train: train.jsonl
  test: test.jsonl
  reward: rewards.correct

prompt:
  system: Be brief.

rollout:
  tasks_per_step: 8
  group_size: 4
  max_response_tokens: 6

update:
  lr: 5.0e-5

evaluation:
  headline: success
  every: 5
  temperature: 0
