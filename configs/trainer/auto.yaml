defaults:
  - cpu
  - _self_

accelerator: auto # a GPU if there is one
