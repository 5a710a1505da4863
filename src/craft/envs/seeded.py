"""What other people's environments share: a task is a seed."""

import logging
import math
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from craft.envs.base import Action, Environment, Observation
from craft.envs.reply import without_reasoning
from craft.episode import Task
from craft.errors import CraftError

log = logging.getLogger(__name__)

FIRST_SEED = {"train": 1, "test": 10**9}
_COMPARED_SEEDS = 8


class Seeded(Environment):
    """A task is a seed, the first observation states it, and a whole reply is the action."""

    stop = ()
    most_replies: int | None = None
    """Where not every reply counts towards `turn_limit`."""

    def __init__(self, name: str, train_tasks: int, test_tasks: int, success_reward: float) -> None:
        self._name, self._success_reward = name, success_reward
        self._counts = {"train": train_tasks, "test": test_tasks}
        self._caveats: list[str] = []

    def tasks(self, split: str) -> list[Task]:
        if split not in FIRST_SEED:
            raise CraftError(f"{self._name} has no split {split!r}. It has train and test.")
        seeds = range(FIRST_SEED[split], FIRST_SEED[split] + self._counts[split])
        return [Task(f"seed-{seed}", f"{self._name}, seed {seed}", data=seed) for seed in seeds]

    def parse(self, response: str) -> Action:
        return Action(without_reasoning(response).strip())

    def caveats(self) -> list[str]:
        return self._caveats

    def outcome(
        self, text: str, rewards: list[float], done: bool, info: dict[str, Any], truncated: bool = False
    ) -> Observation:
        """Some games pay for a win at its last step, and others in parts along the way."""
        in_parts = sum(rewards) if rewards[-1] > 0 and not truncated else -math.inf
        won = done and max(rewards[-1], in_parts) >= self._success_reward - 1e-6
        success = info.get("success", info.get("is_success", won))
        refused = bool(info.get("invalid_action")) or not info.get("is_action_valid", True)
        return Observation(text, reward=rewards[-1], done=done, success=bool(success), refused=refused)

    def _check_seeds(self, name: str, opening: Callable[[int], tuple[str, object]]) -> None:
        """`opening` gives a seed's first text, and whatever can be seen of the state behind it."""
        first = opening(FIRST_SEED["test"])
        others = range(FIRST_SEED["train"], FIRST_SEED["train"] + _COMPARED_SEEDS)
        if opening(FIRST_SEED["test"])[0] != first[0]:
            self._caveats = [
                f"{name} began one seed in two ways, so the episodes of a group will not play the same task. "
                "Make its reset draw the task from `seed`."
            ]
        elif all(opening(seed) == first for seed in others):
            self._caveats = [
                f"{name} began {1 + len(others)} seeds in the same way. Unless they differ in something "
                "hidden, all training and test tasks are the same task. Make its reset draw the task from "
                "`seed`."
            ]
        for caveat in self._caveats:
            log.warning(caveat)


class RandomState:
    """A state of its own for the global generators, which other people's code seeds and draws from."""

    def __init__(self, seed: int) -> None:
        self._states = random.Random(seed).getstate(), np.random.RandomState(seed).get_state()

    def _swap(self) -> None:
        (python, numpy), self._states = self._states, (random.getstate(), np.random.get_state())
        random.setstate(python)
        np.random.set_state(numpy)

    @contextmanager
    def active(self) -> Iterator[None]:
        self._swap()
        try:
            yield
        finally:
            self._swap()
