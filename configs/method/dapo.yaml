defaults:
  - grpo
  - /base/dapo
