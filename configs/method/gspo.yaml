# GRPO with the changes of `base=gspo`.
defaults:
  - grpo
  - /base/gspo
