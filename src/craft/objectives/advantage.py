"""The group-normalised advantage, RLOO's, and RLSD's per-token form."""

from typing import Literal

import torch
from torch import Tensor

_EPSILON = 1e-6


def group_advantages(
    scores: Tensor, episode: Tensor, over: Literal["turns", "episodes"], divide_by_std: bool = True
) -> Tensor:
    """`(score - mean) / (std + 1e-6)` for the turns of one group, given in the order they were played.

    Over `episodes`, the mean and the sample deviation are those of each episode's first turn.
    """
    sample = scores if over == "turns" else scores[_first_turns(episode)]
    if len(episode.unique()) < 2:  # There is no sibling to compare with.
        return torch.zeros_like(scores)
    return standardised(scores, sample, divide_by_std)


def standardised(scores: Tensor, sample: Tensor, divide_by_std: bool) -> Tensor:
    if (sample == sample[0]).all():
        # Dividing by 1e-6 would magnify the mean's rounding error, or a later turn's penalty.
        return scores - sample[0]
    return (scores - sample.mean()) / (sample.std() + _EPSILON if divide_by_std else 1)


def leave_one_out(scores: Tensor, episode: Tensor) -> Tensor:
    """Each turn's score, less the mean of the other episodes' first turns. 0 where there are no others."""
    firsts = scores[_first_turns(episode)]
    others = firsts.sum() - firsts[episode.unique(return_inverse=True)[1]]
    return scores - others / (len(firsts) - 1) if len(firsts) > 1 else torch.zeros_like(scores)


def _first_turns(episode: Tensor) -> Tensor:
    ordered, order = episode.sort(stable=True)
    return order[ordered.diff(prepend=ordered[:1] - 1) != 0]


def rlsd_advantages(advantage: Tensor, gap: Tensor, mix: float, clip: float) -> Tensor:
    """The teacher changes how large each token's advantage is, never its sign."""
    ratio = torch.exp(advantage.sign() * gap).clamp(1 - clip, 1 + clip)
    return advantage * (1 - mix + mix * ratio)
