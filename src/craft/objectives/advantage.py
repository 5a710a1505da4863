"""The group-normalised advantage, and RLSD's per-token form of it."""

from typing import Literal

import torch
from torch import Tensor

_EPSILON = 1e-6


def group_advantages(scores: Tensor, episode: Tensor, over: Literal["turns", "episodes"]) -> Tensor:
    """`(score - mean) / (std + 1e-6)` for the turns of one group, given in the order they were played.

    Over `episodes`, the mean and the sample deviation are those of each episode's first turn.
    """
    sample = scores if over == "turns" else scores[_first_turns(episode)]
    if len(sample) < 2:
        return scores / (1 + _EPSILON)
    if (sample == sample[0]).all():
        # Dividing by 1e-6 would magnify the mean's rounding error, or a later turn's penalty.
        return scores - sample[0]
    return (scores - sample.mean()) / (sample.std() + _EPSILON)


def _first_turns(episode: Tensor) -> Tensor:
    ordered, order = episode.sort(stable=True)
    return order[ordered.diff(prepend=ordered[:1] - 1) != 0]


def rlsd_advantages(advantage: Tensor, gap: Tensor, mix: float, clip: float) -> Tensor:
    """The teacher changes how large each token's advantage is, never its sign."""
    ratio = torch.exp(advantage.sign() * gap).clamp(1 - clip, 1 + clip)
    return advantage * (1 - mix + mix * ratio)
