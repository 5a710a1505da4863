# @package _global_
# What all three benchmarks share.
rollout:
  stop_at_action: false

prompt:
  hint_place: before_template

skills:
  path: null # give skills/alfworld, skills/search or skills/webshop in your own copy of SDAR

update:
  even_mini_batches: true # SDAR fills its last mini-batch to at least half with repeated turns
