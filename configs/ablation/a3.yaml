# @package _global_
# CRAFT without the controller (Pillars 1 and 3).
method:
  craft:
    phase_aware: false
