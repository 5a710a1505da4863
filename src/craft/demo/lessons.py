"""What the warm start imitates: the expert's turns, with and without skills, in many houses."""

import random
from collections.abc import Iterator
from dataclasses import dataclass

from craft.envs import Observation, Task
from craft.envs.alfworld.household import Household
from craft.envs.alfworld.household.environment import as_task
from craft.envs.alfworld.household.expert import Expert
from craft.envs.alfworld.household.games import THINGS, House, Layout
from craft.rollout.prompts import PastTurn

# Going back to a place already tried, so that the model learns to recover from it.
_SLIP_CHANCE = 0.1


@dataclass(frozen=True)
class Lesson:
    task: Task
    observation: Observation
    past: tuple[PastTurn, ...]
    skills: str | None
    commands: list[str]
    """All that are equally good."""


def lessons(games: int, max_turns: int, general_skill: str, rng: random.Random) -> Iterator[Lesson]:
    """Every game has a house of its own, so only reading the skills can beat guessing."""
    environment = Household()
    for _ in range(games):
        house = House.draw(rng)
        task = as_task(Layout.draw(house, rng.choice(list(THINGS)), "warm_start", rng))
        skills = f"{general_skill}\n\n{house.skill(task.kind)}"
        expert, play = Expert(task.data), environment.play(task)
        observation = next(play)
        past: list[PastTurn] = []
        while not observation.done and len(past) < max_turns:
            guesses, advised = expert.choices(None), expert.choices(house)
            yield Lesson(task, observation, tuple(past), None, guesses)
            yield Lesson(task, observation, tuple(past), skills, advised)
            # The teacher will score the student's episodes, so it must see wrong guesses too.
            command = rng.choice(rng.choice([guesses, advised]))
            walks = [turn.action for turn in past if turn.action.startswith("go to")]
            if walks and command.startswith("go to") and rng.random() < _SLIP_CHANCE:
                command = rng.choice(walks)
            past.append(PastTurn(len(past) + 1, observation.text, command))
            observation = play.send(command)
            expert.observe(command, observation.text)
