"""Cutting turns into ranks' shares and micro-batches."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from craft.policy.model import Pair
from craft.policy.prefix_tree import FEW_POSITIONS, common_prefix, prefix_order

# Attention copies the keys of a shared prefix for each sequence, so plain length is bounded too.
MAX_SHARING = 8


@dataclass
class MicroBatch:
    indices: list[int] = field(default_factory=list)
    computed: int = 0
    """The positions that the model runs: shared prefixes once, or with padding."""
    tokens: int = 0


@dataclass
class _Chain:
    """A turn, or turns that each continue the one before. Cutting those apart would save nothing."""

    indices: list[int]
    length: int
    """The last turn's."""
    added: int
    """The positions that it does not share with the chain before."""
    tokens: int


def _chains(pairs: Sequence[Pair], shared: bool) -> list[_Chain]:
    inputs = [pair.inputs for pair in pairs]
    order = prefix_order(inputs) if shared else sorted(range(len(inputs)), key=lambda i: -len(inputs[i]))
    chains: list[_Chain] = []
    for index in order:
        length = len(inputs[index])
        common = common_prefix(inputs[chains[-1].indices[-1]], inputs[index]) if shared and chains else 0
        extends = chains and common == chains[-1].length
        if not (extends and (len(pairs[index].prompt) > common or len(chains[-1].indices) > 1)):
            chains.append(_Chain([], 0, 0, 0))
        chain = chains[-1]
        chain.indices.append(index)
        chain.length, chain.added, chain.tokens = length, chain.added + length - common, chain.tokens + length
    return chains


def _cut(chains: Sequence[_Chain], limit: int, shared: bool) -> list[MicroBatch]:
    batches: list[MicroBatch] = []
    copied = width = 0
    for chain in chains:
        cost = chain.added if shared else width
        if not batches or batches[-1].computed + cost > limit or copied + chain.length > MAX_SHARING * limit:
            batches.append(MicroBatch())
            cost, width, copied = chain.length, chain.length, 0
        batches[-1].indices += chain.indices
        batches[-1].computed += cost
        batches[-1].tokens += chain.tokens
        copied += chain.length
    return batches


def micro_batches(
    pairs: Sequence[Pair], budget: int, shared: bool, rank: int, ranks: int
) -> list[MicroBatch]:
    """This rank's share. Every rank gets equally many, as FSDP needs, so some may be empty.

    A micro-batch computes at most `budget` positions, unless one turn alone is longer. They are as few as
    that allows, and of even size, since sharded ranks wait for each other in every one.
    """
    chains = _chains(pairs, shared)
    # Each rank takes a run of neighbours, to keep their prefixes together.
    costs = np.array([chain.added for chain in chains], dtype=int)
    owners = np.minimum((costs.cumsum() - costs / 2) * ranks // max(costs.sum(), 1), ranks - 1).astype(int)
    shares: list[list[_Chain]] = [[] for _ in range(ranks)]
    for chain, owner in zip(chains, owners, strict=True):
        shares[owner].append(chain)

    own, count = shares[rank], max(len(_cut(share, budget, shared)) for share in shares)
    if budget > FEW_POSITIONS:  # The least limit that takes no more micro-batches evens them out.
        budget = bisect_left(range(budget), True, key=lambda limit: len(_cut(own, limit, shared)) <= count)
    batches = _cut(own, budget, shared)
    return batches + [MicroBatch() for _ in range(count - len(batches))]


def select(pairs: Sequence[Pair], batch: MicroBatch) -> list[Pair]:
    """An empty micro-batch runs one token, to take part in the other ranks' collective calls."""
    token = np.zeros(1, dtype=np.int32)
    return [pairs[index] for index in batch.indices] or [Pair(token, token)]
