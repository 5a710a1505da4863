# @package _global_
# The sharpness of the credit. With -m, a sweep; the paper does not list its values.
method:
  craft:
    beta_pos: 2.0
    beta_neg: ${.beta_pos}

hydra:
  sweeper:
    params:
      method.craft.beta_pos: 1.0,2.0,5.0,10.0
