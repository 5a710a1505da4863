"""Cutting turns into ranks' shares and micro-batches."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from craft.policy.model import Pair
from craft.policy.prefix_tree import common_prefix, prefix_order

# Attention copies the keys of a shared prefix for each sequence, so plain length is bounded too.
MAX_SHARING = 8


@dataclass
class MicroBatch:
    indices: list[int] = field(default_factory=list)
    computed: int = 0
    """The positions that the model runs: shared prefixes once, or with padding."""
    tokens: int = 0


def micro_batches(
    pairs: Sequence[Pair], budget: int, shared: bool, rank: int, ranks: int
) -> list[MicroBatch]:
    """This rank's share. Every rank gets equally many, as FSDP needs, so some may be empty.

    A micro-batch computes at most `budget` positions, unless one turn alone is longer.
    """
    inputs = [pair.inputs for pair in pairs]
    order = prefix_order(inputs) if shared else sorted(range(len(inputs)), key=lambda i: -len(inputs[i]))
    lengths = [len(inputs[index]) for index in order]
    costs = list(lengths)
    if shared:
        for place in range(1, len(order)):
            costs[place] -= common_prefix(inputs[order[place - 1]], inputs[order[place]])
    # Each rank takes a run of neighbours, to keep their prefixes together.
    middles = np.cumsum(costs) - np.array(costs) / 2
    owners = np.minimum(middles * ranks // max(sum(costs), 1), ranks - 1).astype(int)

    shares: list[list[MicroBatch]] = [[] for _ in range(ranks)]
    for index, length, cost, owner in zip(order, lengths, costs, owners, strict=True):
        share = shares[owner]
        if share and not shared:
            cost = len(inputs[share[-1].indices[0]])
        if (
            not share
            or share[-1].computed + cost > budget
            or share[-1].tokens + length > MAX_SHARING * budget
        ):
            share.append(MicroBatch())
            cost = length
        share[-1].indices.append(index)
        share[-1].computed += cost
        share[-1].tokens += length
    return shares[rank] + [MicroBatch() for _ in range(max(map(len, shares)) - len(shares[rank]))]


def select(pairs: Sequence[Pair], batch: MicroBatch) -> list[Pair]:
    """An empty micro-batch runs one token, to take part in the other ranks' collective calls."""
    token = np.zeros(1, dtype=np.int32)
    return [pairs[index] for index in batch.indices] or [Pair(token, token)]
