"""Distils only as far as the student's own rewards show that the teacher is better."""

from collections.abc import Sequence

import numpy as np
import torch

from craft.episode import Group, Turn
from craft.methods.distill import Distill
from craft.methods.settings import OpenShare, checked
from craft.objectives.evidence import agreement, lean, trust


def _lean(turn: Turn) -> float:
    assert turn.teacher_top is not None
    # The first match, or else the bucket for the rest.
    matches = np.column_stack([turn.teacher_top, turn.token_ids]) == turn.token_ids[:, None]
    student, teacher = (
        torch.tensor(b, dtype=torch.float64) for b in (turn.old_buckets, turn.teacher_buckets)
    )
    return float(lean(student, teacher, torch.from_numpy(matches.argmax(1))).sum())


def _topic(group: Group) -> str:
    return group.task.kind or group.skill or "all"


@checked
class Vetted(Distill):
    evidence_decay: OpenShare = 0.8

    def vet(self, groups: Sequence[Group], memory: dict[str, list[float]]) -> dict[str, float]:
        """`memory` holds each topic's evidence and its variance. This step's counts before its update."""
        for topic in {_topic(group) for group in groups}:
            evidence, variance = memory.get(topic, (0.0, 0.0))
            found = [self._evidence(group) for group in groups if _topic(group) == topic]
            if new := [value for value in found if value is not None]:
                evidence = self.evidence_decay * evidence + sum(new)
                variance = self.evidence_decay**2 * variance + len(new)
            memory[topic] = [evidence, variance]
        for group in groups:
            for turn in group.turns:
                turn.trust *= trust(*memory[_topic(group)])
        return {f"teacher/trust/{topic}": trust(*memory[topic]) for topic in sorted(memory)}

    @staticmethod
    def _evidence(group: Group) -> float | None:
        hinted = [episode for episode in group.episodes if episode.turns and episode.turns[0].trust]
        leans = [sum(map(_lean, episode.turns)) for episode in hinted]
        return agreement(*torch.tensor([leans, [episode.reward for episode in hinted]], dtype=torch.float64))
