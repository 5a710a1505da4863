"""A game of several turns whose prompts and replies are short enough for a pretrained model on a CPU."""

import random
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated

from pydantic import Field

from craft.envs.base import Action, Environment, Observation, Play
from craft.envs.reply import without_reasoning
from craft.episode import Task
from craft.errors import CraftError
from craft.seeding import derive_seed

# No name is in both splits, so a model that learns names instead of the rule fails the test.
# Each is one token in SmolLM2's vocabulary, with or without a space before it.
_NAMES = {
    "train": "Adam Alex Andrew Ann Ben Bill Bob Charles Chris Dan David Edward Elizabeth Frank George Jack "
    "James Jim John Joseph Lily Maria Mark Mary Michael Richard Sam Tom",
    "test": "Alice Anna Daniel Emily Henry Jane Martin Max Paul Peter Robert Sarah Scott Thomas Tim William",
}
NAMES = {split: names.split() for split, names in _NAMES.items()}
# The receiver is named last in one wording and first in the other, so position alone does not tell.
WORDINGS = {
    "gift": ("{giver} gave it to {receiver}.", "{receiver} got it from {giver}."),
    "sale": ("{giver} sold it to {receiver}.", "{receiver} bought it from {giver}."),
    "loan": ("{giver} lent it to {receiver}.", "{receiver} borrowed it from {giver}."),
}

TaskCount = Annotated[int, Field(ge=1, le=10_000)]


@dataclass(frozen=True)
class Handover:
    report: str
    receiver: str


def _draw_trail(names: Sequence[str], kind: str, length: int, rng: random.Random) -> tuple[Handover, ...]:
    trail = []
    for giver, receiver in pairwise(rng.sample(names, length + 1)):
        report = rng.choice(WORDINGS[kind]).format(giver=giver, receiver=receiver)
        trail.append(Handover(f"You ask {giver}. {report}", receiver))
    return tuple(trail)


class Parcel(Environment):
    """Follow a parcel from hand to hand. Only the right person, once named, tells where it went next."""

    stop = ()

    def __init__(
        self,
        handovers: Annotated[int, Field(ge=1, le=10)] = 3,
        train_tasks: TaskCount = 1200,
        test_tasks: TaskCount = 120,
    ) -> None:
        self.handovers = handovers
        self._sizes = {"train": train_tasks, "test": test_tasks}

    def tasks(self, split: str) -> Sequence[Task]:
        if split not in self._sizes:
            raise CraftError(f"The parcel game has no split '{split}'. Use train or test.")
        rng = random.Random(derive_seed("parcel", split))
        tasks = []
        for number in range(self._sizes[split]):
            kind = list(WORDINGS)[number % len(WORDINGS)]
            trail = _draw_trail(NAMES[split], kind, self.handovers, rng)
            tasks.append(Task(f"{split}-{number}", "Follow the parcel.", kind, data=trail))
        return tasks

    def play(self, task: Task) -> Play:
        trail: tuple[Handover, ...] = task.data
        share = 1 / len(trail)
        for followed, handover in enumerate(trail):
            name = yield Observation(handover.report, reward=share * (followed > 0), score=share * followed)
            if name != handover.receiver:
                yield Observation("The trail is lost.", done=True)
                return
        yield Observation(f"{name} has the parcel.", reward=share, done=True, success=True, score=1.0)

    def parse(self, response: str) -> Action:
        """The reply's first word. It is well formed if it is anyone's name."""
        word = re.match(r"\s*(\w*)", without_reasoning(response))
        name = word[1] if word else ""
        return Action(name, valid=any(name in names for names in NAMES.values()))
