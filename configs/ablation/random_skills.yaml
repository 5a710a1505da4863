# @package _global_
# Gives each task a random skill in place of its own, as in the paper's experiment E8. It works with any
# method that reads skills.
skills:
  retrieval: random
