# The paper's method, with the defaults of its Appendix C.
defaults:
  - grpo
  - _self_

_target_: craft.methods.craft.Craft
craft:
  enable: true # false is method=sdar, bit for bit
  phase_aware: true # false uses static_lambda and kl_weight
  polarized_kl: true

  # Pillar 1: credit from siblings
  orientation: paper # or advantage, which negates the sibling estimate
  temperature: 1.0
  beta_pos: 5.0
  beta_neg: 5.0
  min_group_size: 2
  gate_threshold: 0.1
  alignment: episode # or turn
  fallback: advantage_gap # or zero
  static_lambda: 0.01

  # Pillar 2: the controller
  rho_target: 0.5
  lambda_min: 0.005
  lambda_max: 0.02
  mu_min: 0.005
  mu_max: 0.02
  ema_decay: 0.95
  warmup_steps: 10

  # Pillar 3: the polarised KL penalty
  kl_threshold: 0.0
  kl_swap: false
