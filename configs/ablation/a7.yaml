# @package _global_
# Pillar 3 with its two branches swapped.
method:
  craft:
    kl_swap: true
