"""Passes of a policy over many responses, shared out over ranks and micro-batches."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from craft.cluster.hardware import MemoryPlan
from craft.cluster.ranks import Ranks
from craft.cluster.status import Status
from craft.policy.batching import MicroBatch, micro_batches, select
from craft.policy.gathering import kept_gathered
from craft.policy.head import ScoreRequest, TokenScores
from craft.policy.model import Pair, Policy


def by_turn(values: Tensor, lengths: Sequence[int]) -> list[NDArray[Any]]:
    return np.split(values.detach().cpu().contiguous().numpy(), np.cumsum(lengths)[:-1])


@dataclass(frozen=True)
class Scorer:
    ranks: Ranks
    plan: MemoryPlan
    status: Status

    def micro_batches(self, policy: Policy, pairs: Sequence[Pair]) -> list[MicroBatch]:
        """This rank's, which are counted into the step's tokens."""
        budget = self.plan.micro_batch_tokens
        batches = micro_batches(pairs, budget, policy.share_prefixes, self.ranks.rank, self.ranks.size)
        for batch in batches:
            self.status.tokens.update(computed=batch.computed, batch=batch.tokens)
        return batches

    @torch.no_grad()
    def score(
        self, policy: Policy, pairs: Sequence[Pair], request: ScoreRequest
    ) -> list[TokenScores[NDArray[Any]]]:
        """For each pair, on every rank."""
        scored: dict[int, TokenScores[NDArray[Any]]] = {}
        with kept_gathered(policy, "scoring" in self.plan.gathered):
            for batch in self.micro_batches(policy, pairs):
                lengths = [len(pairs[index].response) for index in batch.indices]
                parts = (by_turn(values, lengths) for values in policy.score(select(pairs, batch), request))
                scored |= zip(batch.indices, map(TokenScores, *parts), strict=False)
        scored = self.ranks.merge(scored)
        return [scored[index] for index in range(len(pairs))]

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        with self.status.timed(name):
            yield
        self.ranks.stop_together(self.status.stop_reason)  # The weights are still those of a whole step.
