"""The PPO surrogate with a dual clip."""

import torch
from torch import Tensor

# Far past every clip. An infinite ratio would turn the clip's zero gradient into NaN.
_MAX_LOG_RATIO = 20.0


def policy_ratio(logp: Tensor, old: Tensor) -> Tensor:
    return (logp - old).clamp(max=_MAX_LOG_RATIO).exp()


def clipped_surrogate(ratio: Tensor, advantage: Tensor, clip: float, dual_clip: float) -> Tensor:
    """L_PG for each token, as a loss. With a negative advantage the ratio counts up to `dual_clip`."""
    bounded = torch.where(advantage < 0, ratio.clamp(1 - clip, dual_clip), ratio.clamp(max=1 + clip))
    return -advantage * bounded


def is_clipped(ratio: Tensor, advantage: Tensor, clip: float, dual_clip: float) -> Tensor:
    """Where either clip takes the gradient away."""
    outside = (ratio < 1 - clip) | (ratio > dual_clip)
    return ((advantage > 0) & (ratio > 1 + clip)) | ((advantage < 0) & outside)
