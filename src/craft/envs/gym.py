"""Text environments with Gymnasium's `reset(seed=...)` and `step`: GEM's, TextArena's, or a user's own."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

from hydra.utils import get_object
from pydantic import PositiveInt

from craft.envs.base import Observation, Play
from craft.envs.games import Game, adapted
from craft.envs.seeded import RandomState, Seeded
from craft.episode import Task
from craft.errors import CraftError

_SEEDS_FOR_LIMITS = 200


class Gym(Seeded):
    def __init__(
        self,
        id: str,
        options: dict[str, Any],
        train_tasks: PositiveInt,
        test_tasks: PositiveInt,
        success_reward: float,
        run_replies: bool = False,
    ) -> None:
        super().__init__(id, train_tasks, test_tasks, success_reward)
        self._options, self._run_replies = options, run_replies
        self._limits: set[int] = set()

    def prepare(self) -> None:
        package, colon, name = self._name.partition(":")
        try:
            with _own_logging():
                make = get_object(f"{package}.make" if colon else package)
        except (ImportError, ValueError) as error:
            raise CraftError(
                f"Cannot import env.id={self._name}: {error.__cause__ or error}. Give gem:ID, textarena:ID, "
                "gymnasium:ID or module.Class. The first two need pip install -e '.[gym]'."
            ) from error
        self._make: Callable[..., Any] = partial(make, name) if colon else make
        try:
            self._check_seeds(f"env.id={self._name}", self._try_seed)
            if len(self._limits) > 1:  # The game draws its limit with the task.
                for seed in range(1, _SEEDS_FOR_LIMITS):
                    self._try_seed(seed)
        except CraftError:
            raise
        except Exception as error:
            raise CraftError(
                f"env.id={self._name} does not start: {type(error).__name__}: {error}"
            ) from error

    def _try_seed(self, seed: int) -> tuple[str, object]:
        """Also checks the options, and notes the game's turn limit."""
        with RandomState(seed).active(), closing(self._new_game()) as game:
            if game.runs_replies() and not self._run_replies:
                raise CraftError(
                    f"{self._name} runs the model's replies as Python, with all your rights. If this run is "
                    "in a sandbox, set env.run_replies=true."
                )
            known = game.arguments()
            if known is not None and (ignored := sorted(self._options.keys() - set(known))):
                raise CraftError(
                    f"{self._name} would ignore env.options.{ignored[0]}. "
                    f"It takes {', '.join(known) or 'none'}."
                )
            text = _text(*game.reset(seed))
            if limit := game.turn_limit():
                self._limits.add(limit)
                self.turn_limit = max(self._limits)
                self.most_replies = game.replies_in(self.turn_limit)
            return text, game.snapshot()

    def tasks(self, split: str) -> list[Task]:
        """Seeds that draw the same question from a list are one task."""
        tasks = super().tasks(split)
        with RandomState(0).active(), closing(self._new_game()) as game:
            questions = game.questions(task.data for task in tasks)
        return [replace(task, identity=text) for task, text in zip(tasks, questions, strict=False)] or tasks

    def _new_game(self) -> Game:
        return adapted(self._make(**deepcopy(self._options)))

    def facts(self) -> dict[str, str]:
        return {"id": self._name, "options": repr(sorted(self._options.items()))}

    def play(self, task: Task) -> Play:
        # A new game each time: a used one may remember, and a resumed run would not have used it.
        random_state = RandomState(task.data)
        with random_state.active():
            game = self._new_game()

        def credit_so_far() -> float:
            with random_state.active():
                return game.credit_so_far()

        try:
            with random_state.active():
                text, info = game.reset(task.data)
            action, rewards = (yield Observation(_text(text, info))), []
            while True:
                with random_state.active():
                    text, reward, terminated, truncated, info = game.step(action)
                done = bool(terminated or truncated)
                rewards.append(float(reward))
                seen = self.outcome("" if done else _text(text, info), rewards, done, info, truncated)
                action = yield seen if done else replace(seen, credit_so_far=credit_so_far)
        finally:
            with random_state.active():
                game.close()


def _text(observation: object, info: dict[str, Any]) -> str:
    """GEM puts the board, and how to answer, in `info`."""
    if not isinstance(observation, str):
        raise TypeError(f"its observation is a {type(observation).__name__}, and must be text")
    parts = (info.get("prefix"), observation, info.get("suffix"))
    return "\n".join(part.strip("\n") for part in parts if part and isinstance(part, str))


@contextmanager
def _own_logging() -> Iterator[None]:
    """GEM calls `logging.basicConfig` on import, which does nothing while the root has a handler."""
    logging.root.addHandler(handler := logging.NullHandler())
    try:
        yield
    finally:
        logging.root.removeHandler(handler)
