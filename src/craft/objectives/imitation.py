"""Which hinted episodes are worth imitating, and what hints have earned so far."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


def imitation_weights(rewards: Tensor, is_own: Tensor) -> Tensor:
    """`max(0, r - baseline) / std` for a group's hinted episodes, and 0 for the student's own.

    The baseline is the group's mean reward, or that of the student's episodes if it is higher.
    """
    if (rewards == rewards[0]).all():
        return torch.zeros_like(rewards)
    baseline = max(rewards.mean(), rewards[is_own].mean()) if is_own.any() else rewards.mean()
    return (rewards - baseline).clamp(min=0) / (rewards.std() + 1e-6) * ~is_own


class Record(NamedTuple):
    """Recent episodes' rewards, each with a weight that fades."""

    total: float = 0.0
    episodes: float = 0.0

    def after(self, decay: float, rewards: Sequence[float]) -> "Record":
        return Record(decay * self.total + sum(rewards), decay * self.episodes + len(rewards))

    @property
    def mean(self) -> float:
        return self.total / self.episodes
