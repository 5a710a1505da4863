defaults:
  - grpo
  - /base/gigpo
