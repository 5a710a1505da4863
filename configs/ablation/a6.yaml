# @package _global_
# CRAFT without the estimate from siblings, so that every token takes the fallback.
method:
  craft:
    min_group_size: 999
