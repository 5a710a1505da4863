"""Sequences packed into one row in which every shared prefix stands once.

In sorted order, each sequence adds only the tokens after the prefix that it has in common with the one
before. Those tokens attend to their own sequence alone, so the cost of attention follows the
sequences' lengths and not the square of the row's.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.attention.bias import causal_lower_right
from torch.nn.functional import scaled_dot_product_attention
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.masking_utils import sdpa_mask

from craft.episode import TokenIds

ATTENTION = "craft_prefix_tree"


def prefix_order(sequences: Sequence[TokenIds]) -> list[int]:
    """An order that puts sequences with a common prefix side by side."""
    return sorted(range(len(sequences)), key=lambda index: sequences[index].tobytes())


def common_prefix(first: TokenIds, second: TokenIds) -> int:
    length = min(len(first), len(second))
    different = np.flatnonzero(first[:length] != second[:length])
    return int(different[0]) if len(different) else length


class PrefixTree:
    def __init__(self, sequences: Sequence[TokenIds], device: torch.device) -> None:
        path = np.empty(0, dtype=np.int64)
        self.paths = [path] * len(sequences)
        """For each sequence, where its tokens lie in the row."""
        self._added: list[int] = []
        ids, positions, keys = [], [], []
        previous, size = np.empty(0, dtype=np.int32), 0
        for index in prefix_order(sequences):
            sequence = sequences[index]
            shared = common_prefix(previous, sequence)
            added = len(sequence) - shared
            path = self.paths[index] = np.concatenate([path[:shared], np.arange(size, size + added)])
            if added:
                ids.append(sequence[shared:])
                positions.append(np.arange(shared, len(sequence)))
                keys.append(path)
                self._added.append(added)
            previous, size = sequence, size + added
        self._lengths = [len(path) for path in keys]
        self.ids, self.positions, self._keys = (
            torch.from_numpy(np.concatenate(parts)).to(device, torch.long) for parts in (ids, positions, keys)
        )

    def model_inputs(self) -> dict[str, Any]:
        return {
            "input_ids": self.ids[None],
            "position_ids": self.positions[None],
            # Transformers builds no mask of its own when it is handed a four-dimensional one.
            "attention_mask": torch.ones(1, 1, 1, 1, dtype=torch.bool, device=self.ids.device),
            "prefix_tree": self,
        }

    @cached_property
    def _causal_bias(self) -> Tensor:
        return torch.full((max(self._added), max(self._lengths)), -torch.inf).triu_(
            max(self._lengths) - max(self._added) + 1
        )

    def _mask(self, queries: int, keys: int) -> Tensor | None:
        if queries == keys:
            return None
        if self.ids.is_cuda:
            return causal_lower_right(queries, keys)  # Reaches the flash kernel; no mask is ever built.
        return self._causal_bias[-queries:, -keys:]

    def attend(self, query: Tensor, key: Tensor, value: Tensor, scale: float | None) -> Tensor:
        """From [1, heads, row, width] to [1, row, heads, width]."""
        if query.is_cuda and value.dtype == torch.float32:  # Its fused kernel takes no grouped heads.
            key, value = (x.repeat_interleave(query.shape[1] // x.shape[1], dim=1) for x in (key, value))
        # Under autocast the rotary embedding leaves queries and keys in float32.
        queries = query.to(value.dtype).transpose(1, 2).split(self._added, dim=1)
        keys, values = (
            states.to(value.dtype).transpose(1, 2).index_select(1, self._keys).split(self._lengths, dim=1)
            for states in (key, value)
        )
        outputs = []
        for q, k, v in zip(queries, keys, values, strict=True):
            mask = self._mask(q.shape[1], k.shape[1])
            output = scaled_dot_product_attention(
                q.transpose(1, 2),
                k.transpose(1, 2),
                v.transpose(1, 2),
                attn_mask=mask,
                is_causal=mask is None,
                scale=scale,
                enable_gqa=True,
            )
            outputs.append(output.transpose(1, 2))
        return torch.cat(outputs, dim=1)


def _attention(
    module: torch.nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None,
    prefix_tree: PrefixTree | None = None,
    **options: Any,
) -> tuple[Tensor, None]:
    if prefix_tree is not None:
        return prefix_tree.attend(query, key, value, options.get("scaling")), None
    rows, heads, length, width = query.shape
    if length > 1:
        return sdpa_attention_forward(module, query, key, value, attention_mask, **options)
    # In generation. Heads that share a key become its queries, so the cache is not copied for each.
    grouped = query.reshape(rows, key.shape[1], -1, width)
    output = scaled_dot_product_attention(grouped, key, value, attention_mask, scale=options.get("scaling"))
    return output.reshape(rows, 1, heads, width), None


AttentionInterface.register(ATTENTION, _attention)
AttentionMaskInterface.register(ATTENTION, sdpa_mask)
