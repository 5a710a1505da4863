# @package _global_
# E8: each task's own skill gives way to a random one. For any method that reads skills.
skills:
  retrieval: random
