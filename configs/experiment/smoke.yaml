# @package _global_
# Four tiny steps that run every part of training offline, to test an installation or your own code.
defaults:
  - override /env: household
  - override /model: demo

steps: 4
rollout:
  tasks_per_step: 4
  group_size: 4
update:
  lr: 1.0e-4
  mini_batch_turns: 24
  micro_batch_tokens: 1024
evaluation:
  every: 2
  max_tasks: 8
  with_skills: false
callbacks:
  records:
    groups: null
