# SDAR without the policy gradient.
defaults:
  - sdar
  - _self_

policy_weight: 0.0
