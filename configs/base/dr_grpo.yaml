# @package _global_
# Dr. GRPO (Liu et al., 2025) divides neither by a group's standard deviation nor by a reply's length.
method:
  dual_clip: 1.0e+6
  entropy_weight: 0.0
  base:
    divide_by_std: false
advantage:
  over: episodes
update:
  aggregation: fixed_length
kl_weight: 0.0
