# @package _global_
# SmolLM2 learns to multiply one-digit numbers from reasoning-gym. docs/explanation/results.md has the
# figures.
defaults:
  - small
  - override /env: reasoning_gym
  - override /method: grpo

steps: 24

env:
  id: products
  options:
    max_digits: 1
  test_tasks: 50 # draws, of 100 possible questions; the rest are for training
  answer_tag: null

rollout:
  tasks_per_step: 12
  max_response_tokens: 2

method:
  entropy_weight: 0.001

update:
  lr: 3.0e-5

kl_weight: 0.0

evaluation:
  temperature: 0.0
