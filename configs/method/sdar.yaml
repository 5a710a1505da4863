# SDAR, the paper's main baseline. It adds self-distillation to GRPO, through a gate that opens on the tokens
# that the teacher finds likelier than the student does.
defaults:
  - grpo
  - _self_

_target_: craft.methods.sdar.Sdar
sdar:
  # The weight of the distillation loss.
  weight: 0.01
  # How steeply the gate opens as the teacher's log-probability passes the student's. 0 holds the gate at one
  # half.
  sharpness: 5.0
