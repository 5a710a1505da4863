defaults:
  - grpo
  - /base/gspo
