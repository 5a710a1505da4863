# @package _global_
# RLOO (Ahmadian et al., 2024) treats a turn as one action, and compares it with the mean of the other
# episodes.
method:
  dual_clip: 1.0e+6
  entropy_weight: 0.0
  base:
    advantage: leave_one_out
    ratio: turn_sum
update:
  aggregation: turn_mean
