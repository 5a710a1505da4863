# Token-CRINGE with CRAFT's controller, which sets the weights of the CRINGE loss and of the KL penalty.
defaults:
  - grpo
  - _self_

_target_: craft.methods.cringe.AdaptiveCringe
cringe:
  # How steeply the teacher's log-probability less the student's is squashed into a token's weight, which lies
  # between -1 and 1.
  sharpness: 5.0
  # The rival is drawn from this many of the student's likeliest other tokens.
  rivals: 5
  # A token counts as active if its weight is larger than this in size. The share of active tokens is called
  # rho, and it drives the controller.
  gate_threshold: 0.1
  # The share of active tokens at which both weights are in the middle of their ranges.
  rho_target: 0.5
  # The weight of the CRINGE loss when no token is active.
  lambda_min: 0.005
  # The weight of the CRINGE loss when every token is active.
  lambda_max: 0.02
  # The weight of the KL penalty when every token is active.
  mu_min: 0.005
  # The weight of the KL penalty when no token is active.
  mu_max: 0.02
  # The share of its value that the moving average of rho keeps at each step.
  ema_decay: 0.95
  # For this many steps the moving average does not move, so both weights stay in the middle of their ranges.
  warmup_steps: 10
