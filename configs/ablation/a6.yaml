# @package _global_
# No sibling estimate: every token takes the single-rollout fallback.
method:
  craft:
    min_group_size: 999
