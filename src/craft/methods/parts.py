"""What a method collects. Hints, replay and scripts are parts that any method can take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np
import torch

from craft.episode import Author, Episode, Group, Task, Turn
from craft.methods.memory import Memory
from craft.objectives.imitation import Record, imitation_weights

_IDS = "<i4"


@dataclass(frozen=True)
class Hinting:
    """The second half of a group plays with the hint, where that promises more. Its better episodes are
    imitated without the hint.
    """

    evidence_decay: float = 0.8
    """How much of their weight earlier rewards keep, each time that a step plays the same type of task."""

    def second_author(self, group: Group, size: int, memory: Memory) -> Author:
        """Who plays the second half of a group, given its first."""
        recent = memory.get("rewards", {}).get(group.topic, {})
        own, hinted = (Record(*recent.get(author, ())) for author in ("student", "hinted"))
        rewards = [episode.reward for episode in group.episodes]
        # The type's mean counts as one more episode of this task.
        expected = fmean([*rewards, own.mean] if own.episodes else rewards or [0.0])
        pays = hinted.episodes < size or hinted.mean >= expected
        unsolved = not all(episode.success for episode in group.episodes)
        return "hinted" if pays and unsolved else "student"

    def weights(self, group: Group) -> list[float]:
        """One for each episode."""
        rewards = torch.tensor([episode.reward for episode in group.episodes], dtype=torch.float64)
        is_own = torch.tensor([episode.author == "student" for episode in group.episodes])
        return imitation_weights(rewards, is_own).tolist()

    def remember(self, groups: Sequence[Group], memory: Memory) -> Memory:
        """Each type of task's recent rewards, by author."""
        kept = dict(memory.get("rewards", {}))
        for topic in sorted({group.topic for group in groups}):
            own = [group for group in groups if group.topic == topic]
            played = {
                "student": [episode for group in own for episode in group.first_half],
                "hinted": [e for group in own for e in group.episodes if e.author == "hinted"],
            }
            earlier, kept[topic] = kept.get(topic, {}), {}
            for author, episodes in played.items():
                record = Record(*earlier.get(author, ()))
                kept[topic][author] = list(record.after(self.evidence_decay, [e.reward for e in episodes]))
        return {"rewards": kept}


@dataclass(frozen=True)
class Replay:
    """The best success of each group that also had a failure is imitated again in later steps.

    Where successes are rare, one update on each would waste most of what it cost to find them.
    """

    after: Sequence[int] = (1, 2, 3, 4)
    """How many steps later."""

    def due(self, memory: Memory) -> list[Episode]:
        """The episodes that this step learns from again."""
        return [_recalled(kept) for kept in memory.get("successes", []) if kept["age"] + 1 in self.after]

    def remember(self, groups: Sequence[Group], memory: Memory) -> Memory:
        """The successes that a later step will need."""
        older = [kept | {"age": kept["age"] + 1} for kept in memory.get("successes", [])]
        successes = [*older, *filter(None, map(_best_success, groups))]
        return {"successes": [kept for kept in successes if kept["age"] < max(self.after, default=0)]}


def _best_success(group: Group) -> Mapping[str, Any] | None:
    """As plain data. Of equals, that with the fewest turns."""
    solved = [episode for episode in group.episodes if episode.success]
    if not 0 < len(solved) < len(group.episodes):
        return None
    best = max(solved, key=lambda episode: (episode.reward, -len(episode.turns)))
    turns = [
        [ids.astype(_IDS).tobytes() for ids in (turn.prompt_ids, turn.token_ids)]
        for turn in best.turns
        if turn.valid
    ]
    return {"task": str(group.task.id), "age": 0, "turns": turns} if turns else None


def _recalled(kept: Mapping[str, Any]) -> Episode:
    turns = []
    for stored in kept["turns"]:
        prompt, reply = (np.frombuffer(ids, _IDS).astype(np.int32) for ids in stored)
        turns.append(Turn("", "", "", True, prompt, reply, np.full(len(reply), np.nan, np.float32)))
    return Episode(Task(kept["task"], ""), turns, success=True, author="replay")


@dataclass(frozen=True)
class Script:
    """Each task gets one episode whose replies are given, by a column or by the environment's expert."""

    column: str = "privileged_context"
    """The column that holds the replies."""
    only_successes: bool = False
    """Whether an episode must succeed to be imitated."""


@dataclass(frozen=True)
class Collection:
    """What a step collects for a method. By default, the student plays a group of episodes for each task.

    The episodes of `hinting`, `replay` and `script` are imitated, as `loss/imitation`. They get no advantage,
    and the method's own terms are 0 on their tokens. A term that is only logged covers all tokens.

    Example:
        from dataclasses import replace

        import craft
        from craft.methods import Grpo, Replay


        class Remembering(Grpo):
            @property
            def collection(self):
                return replace(super().collection, replay=Replay(after=[1, 2]))


        craft.train("experiment=smoke", "steps=2", method=Remembering())
    """

    plays: bool = True
    """With False, the student plays nothing, and there is only the `script`."""
    skills_in_prompt: bool = False
    """Whether the student itself is shown the skills during training."""
    resamplings: int = 0
    """How many more batches a step may play, to replace the groups whose scores are all equal."""
    hinting: Hinting | None = None
    """Lets the student play with the hint."""
    replay: Replay | None = None
    """Learns from earlier successes again."""
    script: Script | None = None
    """Learns from given replies."""
    imitation_weight: float = 1.0
    """The weight of `loss/imitation`."""

    @property
    def imitates(self) -> bool:
        """Whether the loss has `loss/imitation`."""
        return any((self.hinting, self.replay, self.script))

    @property
    def most_added(self) -> int:
        """How many episodes a task may bring to the update, beyond its group."""
        return len(set(self.replay.after if self.replay else ())) + bool(self.plays and self.script)

    def authors(self, group: Group, round: int, size: int, memory: Memory) -> list[Author]:
        """Who writes the group's next episodes. A step plays rounds, from 0, until no group asks for more."""
        scripted: list[Author] = ["script"] if self.script else []
        if not self.hinting:
            return [] if round else [*["student"] * size * self.plays, *scripted]  # type: ignore[list-item]
        if round == 0:
            return ["student"] * (size - size // 2)
        return [*[self.hinting.second_author(group, size, memory)] * (size // 2), *scripted] * (round == 1)

    def imitation(self, group: Group) -> list[float]:
        """The weight of each of the group's turns."""
        hinted = self.hinting.weights(group) if self.hinting else [0.0] * len(group.episodes)
        weights = []
        for episode, weight in zip(group.episodes, hinted, strict=True):
            if self.script and episode.author == "script":
                kept = not episode.failure and (episode.success or not self.script.only_successes)
                weights += [float(kept) for _ in episode.turns]
            else:
                weights += [weight * turn.valid for turn in episode.turns]
        return weights

    def remember(self, groups: Sequence[Group], memory: Memory) -> Memory:
        """The parts' own entries of the memory, after a step that played `groups`."""
        parts = (part.remember(groups, memory) for part in (self.hinting, self.replay) if part)
        return {key: value for entries in parts for key, value in entries.items()}
