# @package _global_
# Keeps 30% of the task templates out of training, as in the paper's experiment E7. It works with any method.
rollout:
  holdout: 0.3
