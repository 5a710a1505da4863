"""A run's time, from a rehearsal's real step and its step at full length."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from craft.config.settings import Settings


def _duration(seconds: float) -> str:
    return f"{seconds / 3600:,.1f} hours" if seconds >= 3600 else f"{seconds / 60:.1f} minutes"


def _learning_seconds(step: Mapping[str, float]) -> float:
    return step["time/step"] - step.get("time/wait", step["time/rollout"]) - step["time/sync"]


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
    replayed: int
    """The most episodes that a step learns again, for each of its tasks."""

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
        full, growth = self.full, 1 + self.replayed / self.settings.rollout.group_size
        learning = _learning_seconds(full)
        if not full.get("time/old") and growth * self._turns > self.settings.update.mini_batch_turns:
            learning += full["time/update"] / 2  # With several mini-batches, `old` may take its own pass.
        sides = self.draws * self._rollout, growth * self._repeats * learning
        bound = full["time/sync"] + (max(sides) if self.settings.rollout.ahead else sum(sides))
        return max(bound, self._real_step)

    @property
    def _real_step(self) -> float:
        """When playing ahead, its own time includes the wait for the rollout at full length."""
        if not self.settings.rollout.ahead:
            return self.real["time/step"]
        return self.real["time/sync"] + max(self.real["time/rollout"], _learning_seconds(self.real))

    def __str__(self) -> str:
        steps, step = self.settings.steps, self._real_step
        evaluating = self.evaluation * sum(map(self.settings.evaluates_after, range(steps + 1)))
        at_most = steps * self.longest_step + evaluating * self._rollout + self.saving
        at_this_pace = steps * step + evaluating * self.real["time/rollout"] + self.saving
        return (
            f"a step takes at most {self.longest_step:,.2f} s; the real one took {step:,.2f} s with warm-up\n"
            f"{steps:,} steps, with evaluations and checkpoints: at most {_duration(at_most)}, "
            f"and {_duration(at_this_pace)} at the real one's pace"
        )
