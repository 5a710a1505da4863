# GRPO with the changes of `base=rloo`.
defaults:
  - grpo
  - /base/rloo
