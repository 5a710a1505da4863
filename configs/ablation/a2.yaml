# @package _global_
# CRAFT without the polarised KL penalty (Pillars 1 and 2).
method:
  craft:
    polarized_kl: false
