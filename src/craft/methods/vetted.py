"""Imitates the student's better episodes, and the teacher as far as rewards show that it is better."""

from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import torch

from craft.episode import Group
from craft.methods.batch import ScoredTurn, turns_of
from craft.methods.distill import Distill
from craft.methods.memory import Memory
from craft.methods.settings import NonNegative, OpenShare, checked
from craft.objectives.evidence import Evidence, agreement, preference


def _preference(turn: ScoredTurn) -> float:
    assert turn.teacher_top is not None
    # The first match, or else the bucket for the rest.
    matches = np.column_stack([turn.teacher_top, turn.token_ids]) == turn.token_ids[:, None]
    student, teacher = (
        torch.tensor(b, dtype=torch.float64) for b in (turn.old_buckets, turn.teacher_buckets)
    )
    return float(preference(student, teacher, torch.from_numpy(matches.argmax(1))).sum())


def _agreements(group: Group) -> list[float | None]:
    """Of the teacher's preferences with the rewards: for whole episodes, and then for each turn number."""
    played = [(episode.reward, turns_of(episode)) for episode in group.episodes]
    hinted = [(reward, [*map(_preference, turns)]) for reward, turns in played if turns and turns[0].trust]
    samples = [[(sum(preferences), reward) for reward, preferences in hinted]]
    for number in range(max((len(episode.turns) for episode in group.episodes), default=0)):
        samples.append(
            [(preferences[number], reward) for reward, preferences in hinted if number < len(preferences)]
        )
    return [agreement(*torch.tensor(sample, dtype=torch.float64).reshape(-1, 2).T) for sample in samples]


@checked
class Vetted(Distill):
    policy_weight: NonNegative = 20.0
    weight: NonNegative = 4.0
    evidence_decay: OpenShare = 0.8

    def vet(self, groups: Sequence[Group], memory: Memory) -> dict[str, float]:
        """`memory` holds each topic's evidence: from whole episodes, and then from each turn number."""
        played = [group for group in groups if group.turns]
        topics = sorted({group.topic for group in played})
        for topic in topics:
            own = [group for group in played if group.topic == topic]
            whole, *by_turn = evidence = self._evidence(own, memory.get(topic, []))
            memory[topic] = [list(each) for each in evidence]
            # Topics count alike, or a step's chance mix of them drags the like ones back and forth.
            share = len(played) / len(topics) / len(own)
            for episode in (episode for group in own for episode in group.episodes):
                for turn, stage in zip(turns_of(episode), by_turn, strict=False):
                    # A skill may be right about one stage of a task and wrong about another.
                    trust = turn.trust * whole.trust * stage.support
                    turn.trust = share * trust
                    # Reward always keeps a half, or a teacher that is only better at first would be the cap.
                    turn.advantage = share * (1 - trust / 2) * max(turn.advantage, 0.0)
        return {f"teacher/trust/{topic}": Evidence(*kept[0]).trust for topic, kept in memory.items()}

    def _evidence(self, groups: Sequence[Group], earlier: Sequence[Sequence[float]]) -> list[Evidence]:
        # Evidence lapses where the student only fails, but a solved task says nothing against it.
        solved = all(episode.success for group in groups for episode in group.episodes)
        decay = 1.0 if solved else self.evidence_decay
        rows: Iterable[tuple[Any, ...]] = zip_longest(earlier, *map(_agreements, groups))
        return [
            Evidence(*kept or ()).after(decay, [value for value in new if value is not None])
            for kept, *new in rows
        ]
