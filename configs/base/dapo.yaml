# @package _global_
# DAPO (Yu et al., 2025) has a higher upper clip, and draws new tasks in place of groups whose scores are all
# equal.
method:
  dual_clip: 1.0e+6
  entropy_weight: 0.0
  base:
    clip_high: 0.28
    resamplings: 10
advantage:
  over: episodes
kl_weight: 0.0
