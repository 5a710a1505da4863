"""Distils only as far as the student's own rewards show that the teacher is better."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np
import torch

from craft.episode import Group, Turn
from craft.methods.base import Coefficients, Memory, Term, Tokens
from craft.methods.distill import Distill
from craft.methods.grpo import required
from craft.methods.settings import NonNegative, OpenShare, checked
from craft.objectives.evidence import Evidence, agreement, lean


def _lean(turn: Turn) -> float:
    assert turn.teacher_top is not None
    # The first match, or else the bucket for the rest.
    matches = np.column_stack([turn.teacher_top, turn.token_ids]) == turn.token_ids[:, None]
    student, teacher = (
        torch.tensor(b, dtype=torch.float64) for b in (turn.old_buckets, turn.teacher_buckets)
    )
    return float(lean(student, teacher, torch.from_numpy(matches.argmax(1))).sum())


def _agreements(group: Group) -> list[float | None]:
    """Of the episodes' whole leans with their rewards, and then of the leans of each turn number."""
    hinted = [(e.reward, [*map(_lean, e.turns)]) for e in group.episodes if e.turns and e.turns[0].trust]
    samples = [[(sum(leans), reward) for reward, leans in hinted]]
    for number in range(max((len(episode.turns) for episode in group.episodes), default=0)):
        samples.append([(leans[number], reward) for reward, leans in hinted if number < len(leans)])
    return [agreement(*torch.tensor(sample, dtype=torch.float64).reshape(-1, 2).T) for sample in samples]


def _topic(group: Group) -> str:
    return group.task.kind or group.skill or "all"


@checked
class Vetted(Distill):
    weight: NonNegative = 0.7
    evidence_decay: OpenShare = 0.8

    def vet(self, groups: Sequence[Group], memory: Memory) -> dict[str, float]:
        """`memory` holds each topic's evidence: from whole episodes, and then from each turn number."""
        for topic in sorted({_topic(group) for group in groups}):
            own = [group for group in groups if _topic(group) == topic]
            # Evidence lapses where the student only fails, but a solved task says nothing against it.
            solved = all(episode.success for group in own for episode in group.episodes)
            decay = 1.0 if solved else self.evidence_decay
            earlier = [Evidence(*kept) for kept in memory.get(topic, [])]
            rows: Iterable[tuple[Any, ...]] = zip_longest(earlier, *map(_agreements, own))
            whole, *by_turn = (
                (kept or Evidence()).after(decay, [value for value in new if value is not None])
                for kept, *new in rows
            )
            memory[topic] = [list(evidence) for evidence in (whole, *by_turn)]
            # A skill may be right about one stage of a task and wrong about another.
            for episode in (episode for group in own for episode in group.episodes):
                for turn, evidence in zip(episode.turns, by_turn, strict=False):
                    turn.trust *= whole.trust * evidence.support
        return {f"teacher/trust/{topic}": Evidence(*kept[0]).trust for topic, kept in memory.items()}

    def terms(self, tokens: Tokens, coefficients: Coefficients) -> dict[str, Term]:
        """The teacher takes reward's place, so it needs no weight that would drown reward on other tasks."""
        advantage = tokens.advantage * (1 - required(tokens.trust, "needs_teacher"))
        return super().terms(replace(tokens, advantage=advantage), coefficients)
