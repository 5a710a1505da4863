"""A teacher is weights, a hint and the place where the hint stands."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import torch

from craft.config.settings import TeacherSettings
from craft.episode import Turn
from craft.policy.head import ScoreRequest
from craft.policy.model import Pair, Policy
from craft.policy.scorer import Scorer
from craft.policy.source import ModelSource
from craft.teacher.average import Average
from craft.teacher.hints import Hints

Weights = Callable[[], AbstractContextManager[Policy]]
"""Lends a policy that is ready to compute."""


class Teacher:
    def __init__(
        self, settings: TeacherSettings, hints: Hints, student: ModelSource, source: ModelSource | None
    ) -> None:
        """`source` is the other model of teacher=model."""
        self.settings, self.hints, self.source = settings, hints, source
        self._known = (source or student).outputs
        self._shared = min(self._known, student.outputs)
        self.average: Average | None = None

    def identity(self, stored_fingerprint: object) -> dict[str, object]:
        """Where another model lies does not matter, and what it is does."""
        unread = {"revision"} if self.settings.hint == "column" else {"revision", "hint_column"}
        return self.settings.model_dump(exclude=unread) | {
            "path": self.source and self.source.fingerprint(stored_fingerprint)
        }

    def load(
        self, student: Policy, initial: Weights, frozen: Callable[[ModelSource], Weights], rest: torch.device
    ) -> None:
        """`frozen` loads another model, and `rest` is where an average of the student's weights is kept."""
        self.weights: Weights = lambda: nullcontext(student)
        if self.source:
            self.weights = frozen(self.source)
        elif self.settings.weights == "frozen":
            self.weights = initial
        elif self.settings.weights == "ema":
            self.average = Average(student, self.settings.ema_rate, rest)
            self.weights = self.average.in_place

    def score(self, turns: Sequence[Turn], scorer: Scorer, temperature: float, top_k: int) -> None:
        """Fills in each turn's `teacher`, and its `trust`: how far that counts."""
        k = min(top_k, self._shared)
        hinted, pairs = [], []
        for turn in turns:
            if (prompt := turn.teacher.prompt_ids) is not None:
                hinted.append(turn)
                # An id past the teacher's last is padding, as that last one is.
                pairs.append(
                    Pair(np.minimum(prompt, self._known - 1), np.minimum(turn.token_ids, self._known - 1))
                )
                continue
            turn.trust = 0.0  # With nothing to be shown, the teacher has no opinion.
            if k:
                turn.teacher.top = np.tile(np.arange(k, dtype=np.int32), (len(turn.token_ids), 1))
                turn.teacher.buckets = np.zeros((len(turn.token_ids), k + 1), np.float32)
        with self.weights() as policy:
            scored = scorer.score(policy, pairs, ScoreRequest(temperature, top_k=k, top_among=self._shared))
        for turn, scores in zip(hinted, scored, strict=True):
            turn.teacher.logp = scores.logp
            if k:
                turn.teacher.buckets, turn.teacher.top = scores.buckets, scores.top
