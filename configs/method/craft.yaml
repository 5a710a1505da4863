# CRAFT, the paper's method, with the defaults of its Appendix C. It gives each token a credit between -1 and
# 1, worked out from the teacher's scores of the token's siblings. Siblings are the other episodes of the same
# group. docs/explanation/methods.md has the equations.
defaults:
  - grpo
  - _self_

_target_: craft.methods.craft.Craft
craft:
  # With `false`, the method is exactly `method=sdar` at its defaults, and no other `method.craft` key has an
  # effect.
  enable: true
  # With `true`, a controller (Pillar 2) sets two weights after each step: lambda for the credit loss, and mu
  # for the KL penalty. With `false`, they are `static_lambda` and `method.kl_weight`.
  phase_aware: true
  # With `true`, the sign of a token's credit chooses the direction of its KL penalty (Pillar 3). With
  # `false`, every token gets the usual penalty.
  polarized_kl: true

  # Pillar 1: credit from siblings

  # `paper` computes the credit as the paper prints it, which tends to oppose the token's advantage.
  # `advantage` negates the estimate from siblings, so that the credit tends to agree with the advantage.
  orientation: paper
  # The temperature of the softmax that weighs the siblings (the paper's tau). A lower one favours the sibling
  # whose token the teacher prefers most, compared with the student.
  temperature: 1.0
  # How steeply a positive estimate is squashed into a credit between 0 and 1.
  beta_pos: 5.0
  # How steeply a negative estimate is squashed into a credit between -1 and 0.
  beta_neg: 5.0
  # The fewest episodes that must have a token at a position, the token's own included. With fewer, `fallback`
  # applies. It must be at least 2.
  min_group_size: 2
  # A token counts as active if its credit is larger than this in size. The share of active tokens is called
  # rho, and it drives the controller. No credit is dropped for being below it.
  gate_threshold: 0.1
  # How tokens are matched across siblings. `episode` counts reply tokens from the start of the episode.
  # `turn` matches them by turn number and by position in the reply.
  alignment: episode
  # The estimate for a token with too few siblings. `advantage_gap` multiplies its advantage by the teacher's
  # log-probability less the student's. `zero` gives it no credit.
  fallback: advantage_gap
  # The weight of the credit loss when `phase_aware` is `false`.
  static_lambda: 0.01

  # Pillar 2: the controller

  # The share of active tokens at which lambda and mu are in the middle of their ranges. The moving average of
  # rho starts here.
  rho_target: 0.5
  # The weight of the credit loss when no token is active.
  lambda_min: 0.005
  # The weight of the credit loss when every token is active.
  lambda_max: 0.02
  # The weight of the KL penalty when every token is active.
  mu_min: 0.005
  # The weight of the KL penalty when no token is active.
  mu_max: 0.02
  # The share of its value that the moving average of rho keeps at each step.
  ema_decay: 0.95
  # For this many steps the moving average does not move, so lambda and mu stay in the middle of their ranges.
  warmup_steps: 10

  # Pillar 3: the polarised KL penalty

  # A token whose credit is no larger than this in size gets the usual KL penalty, not a polarised one.
  kl_threshold: 0.0
  # With `true`, tokens of positive and of negative credit exchange their KL penalties. This is the paper's
  # ablation A7.
  kl_swap: false
