# @package _global_
# CRAFT with another temperature of the sibling weights. With `--multirun` it sweeps the paper's 0.5, 1 and 2.
method:
  craft:
    temperature: 0.5

hydra:
  sweeper:
    params:
      method.craft.temperature: 0.5,1.0,2.0
