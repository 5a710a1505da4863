# @package _global_
# CRAFT with another sharpness of the credit. With `--multirun` it sweeps 1, 2, 5 and 10, which are our
# values, as the paper lists none.
method:
  craft:
    beta_pos: 2.0
    beta_neg: ${.beta_pos}

hydra:
  sweeper:
    params:
      method.craft.beta_pos: 1.0,2.0,5.0,10.0
