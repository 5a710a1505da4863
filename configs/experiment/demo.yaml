# @package _global_
# A tiny model learns generated household games on a CPU.
steps: 24

rollout:
  tasks_per_step: 8

update:
  mini_batch_turns: 256

evaluation:
  every: 6
