# @package _global_
# Pillars 1 and 2.
method:
  craft:
    polarized_kl: false
