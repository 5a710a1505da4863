"""Places in played episodes where the student had a choice, and the scripts that re-roll from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from craft.episode import Episode, Group, TokenIds
from craft.errors import CraftError
from craft.methods.batch import ScoredTurn, turns_of

ARMS = ("sampled", "student", "teacher")
"""Whose token stands at the fork: the episode's own, a new draw of the student's, or the teacher's."""
MAX_PROBABILITY = 0.9
"""A token likelier than this was no choice."""


@dataclass(frozen=True)
class Fork:
    group: int
    episode: Episode
    turn: int
    offset: int

    @property
    def scored(self) -> ScoredTurn:
        return turns_of(self.episode)[self.turn]

    def script(self, arm: str, random: np.random.Generator) -> list[TokenIds]:
        turn = self.scored
        begun = turn.token_ids[: self.offset + (arm == "sampled")]
        if arm == "teacher" and turn.trust:  # With no hint it has no opinion, and the student draws.
            assert turn.teacher_top is not None and turn.teacher_buckets is not None
            chances = np.exp(turn.teacher_buckets[self.offset, :-1].astype(np.float64))
            begun = np.append(begun, random.choice(turn.teacher_top[self.offset], p=chances / chances.sum()))
        return [*(earlier.token_ids for earlier in self.episode.turns[: self.turn]), begun]


def forks_in(group: Group, number: int) -> list[Fork]:
    return [
        Fork(number, episode, index, int(offset))
        for episode in group.episodes
        for index, turn in enumerate(episode.turns)
        for offset in np.flatnonzero(turn.sampler_logp <= math.log(MAX_PROBABILITY))
    ]


def pick(by_group: Sequence[Sequence[Fork]], count: int, random: np.random.Generator) -> list[Fork]:
    """At random within a group, and from each group in turn."""
    shuffled = [[forks[index] for index in random.permutation(len(forks))] for forks in by_group]
    return [fork for row in zip_longest(*shuffled) for fork in row if fork][:count]


def check_replay(played: Episode, again: Episode, turns: int | None = None) -> None:
    """The first `turns` prompts must be the same; with None, all of them and the reward."""
    first, second = ([turn.prompt_ids.tobytes() for turn in e.turns[:turns]] for e in (played, again))
    if first != second:
        turn = next(n for n, (a, b) in enumerate(zip_longest(first, second), 1) if a != b)
        difference = f"turn {turn} differed"
    elif turns is None and not math.isclose(played.reward, again.reward, rel_tol=1e-6, abs_tol=1e-9):
        difference = f"the reward was {again.reward:g}, not {played.reward:g}"
    else:
        return
    raise CraftError(
        f"The environment does not replay the same, so it cannot be audited: given the same replies on task "
        f"{played.task.id}, {difference}. Whatever it draws at random must follow from the task."
    )
