"""The generated games as an environment."""

import random
from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated

from pydantic import Field

from craft.envs.alfworld.game import Game, build_game
from craft.envs.alfworld.household.expert import Expert
from craft.envs.alfworld.household.games import HOME, THINGS, Layout
from craft.envs.base import Environment, Observation, Play
from craft.episode import Task
from craft.errors import CraftError
from craft.seeding import derive_seed

GameCount = Annotated[int, Field(ge=1, le=10_000)]
_REWARD = 10.0


def as_task(layout: Layout) -> Task:
    return Task(
        id=f"{layout.kind}-{layout.digest:016x}",
        text=layout.goal,
        kind=layout.kind,
        template=f"{layout.kind}/{layout.thing}/{layout.target.split()[0]}",
        data=layout,
    )


@lru_cache(maxsize=32)
def _load(layout: Layout) -> Game:
    """Siblings start together, and share one load."""
    return build_game(layout.game_file(), layout.goal)


class Household(Environment):
    """Find a thing, perhaps wash, heat or cool it, and carry it somewhere. All games share one house."""

    def __init__(self, train_games: GameCount = 1024, test_games: GameCount = 400) -> None:
        self._sizes = {"train": train_games, "test": test_games}

    def tasks(self, split: str) -> Sequence[Task]:
        if split not in self._sizes:
            raise CraftError(f"The household games have no split '{split}'. Use train or test.")
        rng = random.Random(derive_seed("household", split))
        kinds = list(THINGS)
        layouts: dict[Layout, None] = {}
        while len(layouts) < self._sizes[split]:
            layouts[Layout.draw(HOME, kinds[len(layouts) % len(kinds)], split, rng)] = None
        return [as_task(layout) for layout in layouts]

    def play(self, task: Task) -> Play:
        game = _load(task.data).fork()
        state = game.reset()
        while True:
            reward = _REWARD * state.won
            command = yield Observation(state.text, state.admissible, reward, state.won, state.won)
            state = game.step(command)

    def expert(self, task: Task, history: Sequence[tuple[str, str]], observation: Observation) -> str:
        expert, answers = Expert(task.data), [*(seen for seen, _ in history), observation.text][1:]
        for (_, command), answer in zip(history, answers, strict=True):
            expert.observe(command, answer)
        return f"<action>{expert.choices(HOME)[0]}</action>"
