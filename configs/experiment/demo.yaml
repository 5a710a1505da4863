# @package _global_
# A tiny model learns generated household games on a CPU. Its learning rate suits only that model.
steps: 24

rollout:
  tasks_per_step: 8

update:
  lr: 3.0e-4
  mini_batch_turns: 256

evaluation:
  every: 6
