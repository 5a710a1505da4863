"""Text environments with Gymnasium's `reset(seed=...)` and `step`: GEM's, TextArena's, or a user's own."""

import logging
import math
import random
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
from hydra.utils import get_object
from pydantic import PositiveInt

from craft.envs.base import Action, Environment, Observation, Play
from craft.envs.reply import without_reasoning
from craft.episode import Task
from craft.errors import CraftError

FIRST_SEED = {"train": 1, "test": 10**9}


class Seeded(Environment):
    """A task is a seed, the first observation states it, and a whole reply is the action."""

    stop = ()

    def __init__(self, name: str, train_tasks: int, test_tasks: int, success_reward: float) -> None:
        self._name, self._success_reward = name, success_reward
        self._counts = {"train": train_tasks, "test": test_tasks}

    def tasks(self, split: str) -> list[Task]:
        if split not in FIRST_SEED:
            raise CraftError(f"{self._name} has no split {split!r}. It has train and test.")
        seeds = range(FIRST_SEED[split], FIRST_SEED[split] + self._counts[split])
        return [Task(f"seed-{seed}", f"{self._name}, seed {seed}", data=seed) for seed in seeds]

    def parse(self, response: str) -> Action:
        return Action(without_reasoning(response).strip())

    def outcome(
        self, text: str, rewards: list[float], done: bool, info: dict[str, Any], truncated: bool = False
    ) -> Observation:
        """Some games pay for a win at its last step, and others in parts along the way."""
        in_parts = sum(rewards) if rewards[-1] > 0 and not truncated else -math.inf
        won = done and max(rewards[-1], in_parts) >= self._success_reward - 1e-6
        success = info.get("success", info.get("is_success", won))
        return Observation(text, reward=rewards[-1], done=done, success=bool(success))


class Gym(Seeded):
    def __init__(
        self,
        id: str,
        options: dict[str, Any],
        train_tasks: PositiveInt,
        test_tasks: PositiveInt,
        success_reward: float,
    ) -> None:
        super().__init__(id, train_tasks, test_tasks, success_reward)
        self._options = options

    def prepare(self) -> None:
        package, colon, name = self._name.partition(":")
        try:
            with _own_logging():
                make = get_object(f"{package}.make" if colon else package)
        except (ImportError, ValueError) as error:
            raise CraftError(
                f"Cannot import env.id={self._name}: {error.__cause__ or error}. Give gem:ID or textarena:ID "
                "(pip install -e '.[gym]'), gymnasium:ID, or module.Class."
            ) from error
        self._make: Callable[..., Any] = partial(make, name) if colon else make
        try:
            with closing(self.play(self.tasks("test")[0])) as game:
                next(game)
        except Exception as error:
            raise CraftError(
                f"env.id={self._name} does not start: {type(error).__name__}: {error}"
            ) from error

    def facts(self) -> dict[str, str]:
        return {"id": self._name, "options": repr(sorted(self._options.items()))}

    def play(self, task: Task) -> Play:
        # A new game each time: a used one may remember, and a resumed run would not have used it.
        dice = _Dice(task.data)
        with dice.in_hand():
            game = self._make(**deepcopy(self._options))
        if any(cls.__module__ == "textarena.core" for cls in type(game).__mro__):
            game = _Arena(game)
        try:
            with dice.in_hand():
                text, info = game.reset(seed=task.data)
            action, rewards = (yield Observation(_text(text, info))), []
            while True:
                with dice.in_hand():
                    text, reward, terminated, truncated, info = game.step(action)
                done = bool(terminated or truncated)
                rewards.append(float(reward))
                action = yield self.outcome("" if done else _text(text, info), rewards, done, info, truncated)
        finally:
            with dice.in_hand():
                getattr(game, "close", lambda: None)()


def _text(observation: object, info: dict[str, Any]) -> str:
    """GEM puts the board, and how to answer, in `info`."""
    if not isinstance(observation, str):
        raise TypeError(f"its observation is a {type(observation).__name__}, and must be text")
    parts = (info.get("prefix"), observation, info.get("suffix"))
    return "\n".join(part.strip("\n") for part in parts if part and isinstance(part, str))


class _Dice:
    """One episode's own state of the global generators, which these packages seed and draw from."""

    def __init__(self, seed: int) -> None:
        self._states = random.Random(seed).getstate(), np.random.RandomState(seed).get_state()

    def _swap(self) -> None:
        (python, numpy), self._states = self._states, (random.getstate(), np.random.get_state())
        random.setstate(python)
        np.random.set_state(numpy)

    @contextmanager
    def in_hand(self) -> Iterator[None]:
        self._swap()
        try:
            yield
        finally:
            self._swap()


class _Arena:
    """A TextArena game for one player. Its own wrappers would repeat the whole game in every message."""

    def __init__(self, game: Any) -> None:
        from textarena import Wrapper

        self._game = self._bare = game
        while isinstance(self._bare, Wrapper):
            self._bare = self._bare.env

    def reset(self, seed: int) -> tuple[str, dict[str, Any]]:
        self._game.reset(num_players=1, seed=seed)
        return self._news(), {}

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        done, _ = self._game.step(action)
        return self._news(), self._game.close()[0][0] if done else 0.0, done, False, {}

    def _news(self) -> str:
        _, messages = self._bare.get_observation()
        return "\n".join(text for _, text, kind in messages if kind.name != "PLAYER_ACTION")


@contextmanager
def _own_logging() -> Iterator[None]:
    """GEM calls `logging.basicConfig` on import, which does nothing while the root has a handler."""
    logging.root.addHandler(handler := logging.NullHandler())
    try:
        yield
    finally:
        logging.root.removeHandler(handler)
