defaults: [grpo, _self_]
_target_: nudge.Nudge
weight: 0.02
