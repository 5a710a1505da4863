# @package _global_
# Pillars 1 and 3.
method:
  craft:
    phase_aware: false
