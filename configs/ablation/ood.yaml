# @package _global_
# E7: 30% of task templates stay out of training. For any method.
rollout:
  holdout: 0.3
