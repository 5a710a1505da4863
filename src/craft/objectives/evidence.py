"""What a group's rewards say of a teacher that has played no episode.

Tilt the student a little towards the teacher, `p^(1-a) q^a`. The slope of the expected reward in `a` is the
covariance of an episode's reward with the teacher's preference for it: the sum of its tokens' gaps, each less
the gap expected.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from craft.objectives.divergence import reverse_kl


def preference(student: Tensor, teacher: Tensor, sampled_bucket: Tensor) -> Tensor:
    """How much more the teacher liked each sampled token than it likes the student's draws on average."""
    return (teacher - student).gather(-1, sampled_bucket[:, None])[:, 0] + reverse_kl(student, teacher)


def agreement(preferences: Tensor, rewards: Tensor) -> float | None:
    """Their correlation, with variance 1 for a teacher that knows nothing. None if either is constant."""
    if len(rewards.unique()) < 2 or len(preferences.unique()) < 2 or not preferences.isfinite().all():
        return None
    preferences, rewards = preferences - preferences.mean(), rewards - rewards.mean()
    return float(preferences @ rewards / (preferences.norm() * rewards.norm())) * math.sqrt(len(rewards) - 1)


class Evidence(NamedTuple):
    """The sum of groups' agreements, each with a weight that fades."""

    total: float = 0.0
    variance: float = 0.0
    """Of the total, for a teacher that knows nothing."""

    def after(self, decay: float, agreements: Sequence[float]) -> "Evidence":
        return Evidence(decay * self.total + sum(agreements), decay**2 * self.variance + len(agreements))

    @property
    def _standard_errors(self) -> float:
        return self.total / math.sqrt(self.variance + 1)  # Against the 1, stale evidence lapses.

    @property
    def trust(self) -> float:
        """0 up to one standard error above chance, and 1 from two."""
        return min(1.0, max(0.0, self._standard_errors - 1))

    @property
    def support(self) -> float:
        """1 unless it is below chance, and 0 from one standard error below."""
        return min(1.0, max(0.0, self._standard_errors + 1))
