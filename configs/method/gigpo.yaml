# GRPO with the changes of `base=gigpo`.
defaults:
  - grpo
  - /base/gigpo
