# SDAR with its gate held at one half.
defaults:
  - sdar
  - _self_

sdar:
  sharpness: 0.0
