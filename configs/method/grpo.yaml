# GRPO, which needs no teacher. Every other method except `sft` starts from it, and has these keys too.
_target_: craft.methods.grpo.Grpo
# The weight of the clipped policy-gradient loss. 0 leaves only the other terms.
policy_weight: 1.0
# PPO's clip. A token gets no gradient once its probability ratio has moved this far from 1 in the direction
# of its advantage.
clip: 0.2
# For a token with a negative advantage, the largest probability ratio that still gives a gradient. It must be
# above 1, and 1e6 switches it off in effect.
dual_clip: 3.0
# The weight of the entropy bonus, which keeps the replies varied. It follows the top-level `entropy_weight`.
entropy_weight: ${entropy_weight}
# The weight of the KL penalty towards the reference model. It follows the top-level `kl_weight`. At 0, the
# penalty needs no reference model.
kl_weight: ${kl_weight}
# How the KL divergence is estimated from a token. With `d = logp - ref`, `k1` is `d`, `k2` is `d^2 / 2`, and
# `k3` is `exp(-d) + d - 1`, capped at 10.
kl_estimator: k3

# The keys below are absent until the command line adds them with `+`, or `base=` sets them.

# How advantages are computed. `group` is GRPO's way. `leave_one_out` subtracts the mean of the other
# episodes, as RLOO does. `gigpo` adds a comparison of the turns that saw the same observation.
# +base.advantage: group
# With `true`, advantages are divided by the group's standard deviation. `leave_one_out` never divides.
# +base.divide_by_std: true
# A separate clip for probability ratios above 1. `null` uses `method.clip` on both sides.
# +base.clip_high: null
# The probability ratio that is clipped. `token` is each token's own. `turn_mean` is the geometric mean over
# the turn's tokens, and `turn_sum` is their product.
# +base.ratio: token
# How many more batches a step may play, to replace the groups whose scores are all equal. 0 keeps those
# groups.
# +base.resamplings: 0
# Under GiGPO, the factor by which a reward is discounted for each turn that it lies ahead.
# +base.discount: 0.95
# Under GiGPO, the weight of the comparison between turns that saw the same observation.
# +base.step_weight: 1.0
# Under GiGPO, how alike two observations must be to count as the same, between 0 and 1. With `null` they must
# be equal.
# +base.similarity: null
