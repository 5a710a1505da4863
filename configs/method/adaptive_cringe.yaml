# Token-CRINGE under CRAFT's controller, which sets lambda and mu.
defaults:
  - grpo
  - _self_

_target_: craft.methods.cringe.AdaptiveCringe
cringe:
  sharpness: 5.0
  rivals: 5
  gate_threshold: 0.1
  rho_target: 0.5
  lambda_min: 0.005
  lambda_max: 0.02
  mu_min: 0.005
  mu_max: 0.02
  ema_decay: 0.95
  warmup_steps: 10
