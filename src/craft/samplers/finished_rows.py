"""The keys and values of finished replies, so that an episode's next turn computes only what is new."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from transformers import Cache, DynamicCache

from craft.episode import TokenIds
from craft.policy.matmul import LARGE_WEIGHT
from craft.policy.model import Policy
from craft.policy.prefix_tree import common_prefix


class _Row(NamedTuple):
    ids: TokenIds
    layers: list[Tensor]
    """Each is [2, heads, length, width]: keys and values."""


def _pays(policy: Policy) -> bool:
    """In a small model it would only change rounding. A GPU's time goes on decoding, not on prompts."""
    if not policy.share_prefixes:
        return False
    weight = policy.model.get_submodule("model.layers.0.mlp.up_proj").weight
    return weight.is_cpu and weight.numel() >= LARGE_WEIGHT


class FinishedRows:
    """Each new prompt displaces one, so these and the running rows never outnumber the largest batch."""

    def __init__(self) -> None:
        self._rows: list[_Row] = []

    def __len__(self) -> int:
        return len(self._rows)

    def clear(self) -> None:
        self._rows.clear()

    def add(self, policy: Policy, cache: Cache, row: int, ids: TokenIds) -> None:
        """`ids` are the tokens that this row of a cache, which is padded on the left, has been fed."""
        if _pays(policy):
            own = (row, slice(None), slice(-len(ids), None))
            layers = [torch.stack([layer.keys[own], layer.values[own]]) for layer in cache.layers]
            self._rows.append(_Row(ids, layers))

    def take(self, prompts: Sequence[TokenIds]) -> tuple[list[TokenIds], DynamicCache]:
        """Known beginnings of these prompts, and a cache of one row that holds them end to end."""
        known, parts = self._beginnings(prompts)
        cache = DynamicCache()
        for number in range(len(parts)):
            # Popped, so that a displaced row's layer is freed as soon as it has been copied.
            keys, values = torch.cat(parts.pop(0), dim=2).split(1)
            cache.update(keys, values, number)
        return known, cache

    def _beginnings(self, prompts: Sequence[TokenIds]) -> tuple[list[TokenIds], list[tuple[Tensor, ...]]]:
        rows, used = self._rows, [0] * len(self._rows)
        for prompt in prompts if rows else ():
            # The last token is always computed, for its logits.
            common = [common_prefix(row.ids, prompt[:-1]) for row in rows]
            best = common.index(max(common))
            used[best] = max(used[best], common[best])
        beginnings = [
            _Row(row.ids[:count], [layer[:, :, :count] for layer in row.layers])
            for row, count in zip(rows, used, strict=True)
            if count
        ]
        # First to go are those that a prompt continues, and then the oldest.
        order = sorted(range(len(rows)), key=lambda index: used[index] < len(rows[index].ids))
        self._rows = [rows[index] for index in sorted(order[len(prompts) :])]
        return [row.ids for row in beginnings], list(zip(*(row.layers for row in beginnings), strict=True))
