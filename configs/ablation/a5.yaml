# @package _global_
# The temperature of the sibling weights. With -m, a sweep over the paper's values.
method:
  craft:
    temperature: 0.5

hydra:
  sweeper:
    params:
      method.craft.temperature: 0.5,1.0,2.0
