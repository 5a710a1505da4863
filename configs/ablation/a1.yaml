# @package _global_
# Pillar 1 alone.
method:
  craft:
    phase_aware: false
    polarized_kl: false
