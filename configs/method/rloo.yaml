defaults:
  - grpo
  - /base/rloo
