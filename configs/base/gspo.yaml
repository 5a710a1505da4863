# @package _global_
# GSPO (Zheng et al., 2025) uses one probability ratio for a whole turn: the geometric mean over its tokens.
method:
  clip: 3.0e-4
  dual_clip: 1.0e+6
  entropy_weight: 0.0
  base:
    clip_high: 4.0e-4
    ratio: turn_mean
advantage:
  over: episodes
update:
  aggregation: turn_mean
kl_weight: 0.0
