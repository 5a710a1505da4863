# GRPO plus a divergence to the teacher's whole next-token distribution.
defaults:
  - grpo
  - _self_
  - override /teacher@_global_.teacher: frozen

_target_: craft.methods.distill.Distill
weight: 8.0
divergence: forward # or reverse, jsd
top_k: 32 # the teacher's likeliest tokens; the rest are one bucket
