# GRPO plus on-policy distillation, which pulls the student's next-token distribution towards the teacher's.
defaults:
  - grpo
  - _self_
  - override /teacher@_global_.teacher: frozen

_target_: craft.methods.distill.Distill
# The weight of the distillation loss.
weight: 8.0
# The distance between the two distributions. `forward` is KL(teacher || student), `reverse` is KL(student ||
# teacher), and `jsd` is the Jensen-Shannon divergence.
divergence: forward
# The distributions are compared on this many of the teacher's likeliest tokens. All the other tokens count
# together as one more.
top_k: 32
