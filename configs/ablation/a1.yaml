# @package _global_
# CRAFT with its credit alone (Pillar 1), without the controller or the polarised KL penalty.
method:
  craft:
    phase_aware: false
    polarized_kl: false
