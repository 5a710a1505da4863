# GRPO with the changes of `base=dr_grpo`.
defaults:
  - grpo
  - /base/dr_grpo
