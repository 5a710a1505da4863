"""A run's time, from a rehearsal's real step and its step at full length."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from craft.config.settings import Settings


def _duration(seconds: float) -> str:
    return f"{seconds / 3600:,.1f} hours" if seconds >= 3600 else f"{seconds / 60:.1f} minutes"


@dataclass(frozen=True)
class Projection:
    settings: Settings
    real: Mapping[str, float]
    """The real step's metrics, and the `turns` that it played."""
    full: Mapping[str, float]
    depth: int
    """The turns that each episode of the step at full length had."""
    draws: int
    """The most rollouts in a step."""
    evaluation: int
    """The rollouts that one evaluation comes to."""
    saving: float
    """Seconds, for all the checkpoints."""

    @property
    def _turns(self) -> int:
        rollout = self.settings.rollout
        return rollout.tasks_per_step * rollout.group_size * rollout.max_turns

    @property
    def _repeats(self) -> int:
        return math.ceil(self.settings.rollout.max_turns / self.depth)

    @property
    def _rollout(self) -> float:
        """The real one, stretched to all turns, stands for the environment and the prompts."""
        stretch = self._turns / max(1, self.real["turns"])
        return self._repeats * self.full["time/rollout"] + stretch * self.real["time/rollout"]

    @property
    def longest_step(self) -> float:
        full = self.full
        learning = full["time/step"] - full.get("time/wait", full["time/rollout"]) - full["time/sync"]
        if not full.get("time/old") and self._turns > self.settings.update.mini_batch_turns:
            learning += (
                full["time/update"] / 2
            )  # With several mini-batches, `old` may take a pass of its own.
        sides = self.draws * self._rollout, self._repeats * learning
        bound = full["time/sync"] + (max(sides) if self.settings.rollout.ahead else sum(sides))
        return max(bound, self.real["time/step"])

    def __str__(self) -> str:
        steps, step = self.settings.steps, self.real["time/step"]
        evaluating = self.evaluation * sum(map(self.settings.evaluates_after, range(steps + 1)))
        at_most = steps * self.longest_step + evaluating * self._rollout + self.saving
        at_this_pace = steps * step + evaluating * self.real["time/rollout"] + self.saving
        return (
            f"a step takes at most {self.longest_step:,.2f} s; the real one took {step:,.2f} s with warm-up\n"
            f"{steps:,} steps, with evaluations and checkpoints: at most {_duration(at_most)}, "
            f"and {_duration(at_this_pace)} at the real one's pace"
        )
