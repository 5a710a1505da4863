# SDAR's distillation without the policy-gradient loss.
defaults:
  - sdar
  - _self_

policy_weight: 0.0
