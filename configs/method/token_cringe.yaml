# Token-CRINGE raises the tokens that the teacher prefers, and lowers each of the others against a rival
# token. The paper gives no formula for it, so this is our reading.
defaults:
  - grpo
  - _self_

_target_: craft.methods.cringe.TokenCringe
cringe:
  # The weight of the CRINGE loss.
  weight: 0.01
  # How steeply the teacher's log-probability less the student's is squashed into a token's weight, which lies
  # between -1 and 1.
  sharpness: 5.0
  # The rival is drawn from this many of the student's likeliest other tokens.
  rivals: 5
  # A token counts as active if its weight is larger than this in size. It affects only the logged share of
  # active tokens, `credit/rho`.
  gate_threshold: 0.1
