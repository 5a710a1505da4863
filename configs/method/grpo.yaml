# The base loss. Every other method starts from this file; docs/explanation/methods.md explains the keys.
_target_: craft.methods.grpo.Grpo
policy_weight: 1.0
clip: 0.2
dual_clip: 3.0
entropy_weight: 0.001
kl_weight: ${kl_weight}
kl_estimator: k3 # or k1, k2
