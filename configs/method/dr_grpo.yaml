defaults:
  - grpo
  - /base/dr_grpo
