"""The PPO surrogate with a dual clip."""

from typing import Literal

import torch
from torch import Tensor

# Far past every clip. An infinite ratio would turn the clip's zero gradient into NaN.
_MAX_LOG_RATIO = 20.0


Ratio = Literal["token", "turn_mean", "turn_sum"]


def policy_ratio(logp: Tensor, old: Tensor, over: Ratio = "token", turn: Tensor | None = None) -> Tensor:
    """Each token's own, or its turn's: the geometric mean of the turn's ratios (GSPO), or their product."""
    log_ratio = logp - old
    if over != "token":
        assert turn is not None
        sums = log_ratio.new_zeros(int(turn.max()) + 1).index_add(0, turn, log_ratio)
        log_ratio = sums[turn] / (turn.bincount()[turn] if over == "turn_mean" else 1)
    return log_ratio.clamp(max=_MAX_LOG_RATIO).exp()


def clipped_surrogate(ratio: Tensor, advantage: Tensor, low: float, high: float, dual_clip: float) -> Tensor:
    """L_PG for each token, as a loss. With a negative advantage the ratio counts up to `dual_clip`."""
    bounded = torch.where(advantage < 0, ratio.clamp(1 - low, dual_clip), ratio.clamp(max=1 + high))
    return -advantage * bounded


def is_clipped(ratio: Tensor, advantage: Tensor, low: float, high: float, dual_clip: float) -> Tensor:
    """Where either clip takes the gradient away."""
    outside = (ratio < 1 - low) | (ratio > dual_clip)
    return ((advantage > 0) & (ratio > 1 + high)) | ((advantage < 0) & outside)
