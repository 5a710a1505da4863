# GRPO with the changes of `base=dapo`.
defaults:
  - grpo
  - /base/dapo
