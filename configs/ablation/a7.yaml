# @package _global_
# CRAFT with the two branches of the polarised KL penalty swapped.
method:
  craft:
    kl_swap: true
