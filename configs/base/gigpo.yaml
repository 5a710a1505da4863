# @package _global_
# GiGPO (Feng et al., 2025) also compares each turn with the group's turns that saw the same observation.
method:
  base:
    advantage: gigpo
    divide_by_std: true # SDAR runs WebShop with false
    discount: 0.95
    step_weight: 1.0
    similarity: null # SDAR runs Search-QA with 0.9
