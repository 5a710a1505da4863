"""Sequences packed into one row in which every shared prefix stands once.

In sorted order, each sequence adds only the tokens after the prefix that it has in common with the one
before. Those tokens attend to their own sequence alone, so the cost of attention follows the
sequences' lengths and not the square of the row's.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.masking_utils import sdpa_mask

from craft.episode import TokenIds
from craft.policy.spans import Spans

ATTENTION = "craft_prefix_tree"
FEW_POSITIONS = 1024
"""Up to this many, nothing is skipped or balanced: it would change rounding, for little gain."""


def prefix_order(sequences: Sequence[TokenIds]) -> list[int]:
    """An order that puts sequences with a common prefix side by side."""
    return sorted(range(len(sequences)), key=lambda index: sequences[index].tobytes())


def common_prefix(first: TokenIds, second: TokenIds) -> int:
    length = min(len(first), len(second))
    different = np.flatnonzero(first[:length] != second[:length])
    return int(different[0]) if len(different) else length


class PrefixTree:
    def __init__(
        self,
        sequences: Sequence[TokenIds],
        device: torch.device,
        read: Sequence[int] | None = None,
        cached: Sequence[TokenIds] = (),
    ) -> None:
        """`read` counts the tokens at each sequence's end whose outputs are read. Other outputs are junk.

        The row begins with the `cached` sequences, end to end. Their keys come from the model's cache, and
        they have no inputs or outputs. With them, each sequence's last token alone may be read.
        """
        starts = np.cumsum([0, *map(len, cached)]).tolist()
        self.first_computed = starts[-1]
        read = read or [len(sequence) for sequence in sequences]
        path = np.empty(0, dtype=np.int64)
        self.paths = [path] * len(sequences)
        """For each sequence, where its tokens lie in the row."""
        ids, positions = [], []
        spans: list[tuple[np.ndarray, int]] = []
        previous, size = np.empty(0, dtype=np.int32), self.first_computed
        for index in prefix_order(sequences):
            sequence = sequences[index]
            shared = common_prefix(previous, sequence)
            continues = shared == len(previous)
            for start, known in zip(starts, cached, strict=False):
                if (common := common_prefix(known, sequence[:-1])) > shared:
                    path, shared, continues = np.arange(start, start + common), common, False
            added = len(sequence) - shared
            path = self.paths[index] = np.concatenate([path[:shared], np.arange(size, size + added)])
            if added:
                ids.append(sequence[shared:])
                positions.append(np.arange(shared, len(sequence)))
                # A conversation's next turn lengthens its span, so its keys are copied only once.
                goes_on = continues and added >= read[index] and spans
                spans.append((path, added + (spans.pop()[1] if goes_on else 0)))
            previous, size = sequence, size + added
        self.ids, self.positions = (
            torch.from_numpy(np.concatenate(parts)).to(device, torch.long) for parts in (ids, positions)
        )
        self.spans = Spans(spans, device, self.first_computed)

        is_read = np.zeros(size, dtype=bool)
        for path, count in zip(self.paths, read, strict=True):
            is_read[path[-count:]] = True
        ends = [(path, count - int(is_read[path[-count:]].argmax())) for path, count in spans]
        pays = len(self.ids) - sum(count for _, count in ends) > FEW_POSITIONS
        self.read_spans = Spans(ends, device, self.first_computed) if pays else None
        """All that the last layer must compute."""

    def model_inputs(self) -> dict[str, Any]:
        return {
            "input_ids": self.ids[None],
            "position_ids": self.positions[None],
            # Transformers builds no mask of its own when it is handed a four-dimensional one.
            "attention_mask": torch.ones(1, 1, 1, 1, dtype=torch.bool, device=self.ids.device),
            "prefix_tree": self,
        }


def _attention(
    module: torch.nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None,
    prefix_tree: PrefixTree | None = None,
    only: Spans | None = None,
    **options: Any,
) -> tuple[Tensor, None]:
    if prefix_tree is not None:
        query, key, value = (states.squeeze(0).transpose(0, 1) for states in (query, key, value))
        if only is None:
            return prefix_tree.spans.attend(query, key, value, options.get("scaling"))[None], None
        output = only.attend(query.index_select(0, only.rows), key, value, options.get("scaling"))
        return output.new_zeros(len(query), *output.shape[1:]).index_copy_(0, only.rows, output)[None], None
    rows, heads, length, width = query.shape
    if length > 1:
        return sdpa_attention_forward(module, query, key, value, attention_mask, **options)
    # In generation. Heads that share a key become its queries, so the cache is not copied for each.
    grouped = query.reshape(rows, key.shape[1], -1, width)
    output = scaled_dot_product_attention(grouped, key, value, attention_mask, scale=options.get("scaling"))
    return output.reshape(rows, 1, heads, width), None


AttentionInterface.register(ATTENTION, _attention)
AttentionMaskInterface.register(ATTENTION, sdpa_mask)
