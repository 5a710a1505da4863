"""A batch of sequences in generation: their key-value cache, padded on the left."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from transformers import Cache, DynamicCache, DynamicLayer

from craft.episode import TokenIds
from craft.errors import CraftError
from craft.policy.model import Policy
from craft.policy.prefix_tree import PrefixTree
from craft.samplers.finished_rows import FinishedRows

SPARE_COLUMNS = 16


class _RoomyLayer(DynamicLayer):
    """Writes each new token into spare columns, where transformers' own layer copies its whole cache."""

    def __init__(self, keys: Tensor, values: Tensor, length: int) -> None:
        super().__init__()
        self.lazy_initialization(keys, values)
        self._hold([keys, values], length)

    def _hold(self, stores: Sequence[Tensor], length: int) -> None:
        self._stores, self._length = stores, length
        self.keys, self.values = (store[:, :, :length] for store in stores)

    def update(
        self, key_states: Tensor, value_states: Tensor, *_: object, **__: object
    ) -> tuple[Tensor, Tensor]:
        stores, length = self._stores, self._length + key_states.shape[2]
        if length > stores[0].shape[2]:
            stores = [pad(store, (0, 0, 0, length - store.shape[2] + SPARE_COLUMNS)) for store in stores]
        for store, states in zip(stores, (key_states, value_states), strict=True):
            store[:, :, self._length : length] = states
        self._hold(stores, length)
        return self.keys, self.values

    def reorder_cache(self, beam_idx: Tensor) -> None:
        self._hold([store.index_select(0, beam_idx) for store in self._stores], self._length)


def _left_padded(rows: Sequence[np.ndarray], device: torch.device) -> tuple[Tensor, Tensor]:
    lengths = np.array([len(row) for row in rows])
    mask = np.arange(lengths.max(), 0, -1) <= lengths[:, None]
    values = np.zeros(mask.shape, dtype=np.int64)
    values[mask] = np.concatenate(rows)
    return torch.from_numpy(values).to(device), torch.from_numpy(mask).to(device)


@dataclass
class KVBatch:
    policy: Policy
    cache: Cache
    mask: Tensor
    """[rows, length]: False on padding."""
    logits: Tensor
    """[rows, vocabulary]: for each row's next token."""

    @classmethod
    def prefill(
        cls,
        policy: Policy,
        prompts: Sequence[TokenIds],
        device: torch.device,
        finished: FinishedRows | None = None,
    ) -> "KVBatch":
        """Shared prefixes are computed once; in models that cannot do that, equal prompts are."""
        if policy.share_prefixes:
            cached, cache = finished.take(prompts) if finished else ([], DynamicCache())
            tree = PrefixTree(prompts, device, [1] * len(prompts), cached)
            output = policy.model.model(**tree.model_inputs(), past_key_values=cache, use_cache=True)
            paths, mask = _left_padded(tree.paths, device)
            columns = pad(paths, (0, SPARE_COLUMNS))
            for number, layer in enumerate(cache.layers):
                keys, values = (
                    states[0].index_select(1, columns.flatten()).unflatten(1, columns.shape).transpose(0, 1)
                    for states in (layer.keys, layer.values)
                )
                cache.layers[number] = _RoomyLayer(keys, values, paths.shape[1])
            last = output.last_hidden_state[0, paths[:, -1] - tree.first_computed]
            return cls(policy, cache, mask, policy.model.lm_head(last))

        distinct = {prompt.tobytes(): prompt for prompt in prompts}
        ids, mask = _left_padded(list(distinct.values()), device)
        positions = (mask.cumsum(1) - 1).clamp(min=0)
        output = policy.model(
            input_ids=ids, attention_mask=mask, position_ids=positions, use_cache=True, logits_to_keep=1
        )
        if output.get("past_key_values") is None:
            raise CraftError("This model keeps no key-value cache. Use sampler=vllm.")
        batch = cls(policy, output.past_key_values, mask, output.logits[:, -1])
        rows = {key: row for row, key in enumerate(distinct)}
        batch.keep([rows[prompt.tobytes()] for prompt in prompts])
        return batch

    def keep(self, rows: Sequence[int]) -> None:
        index = torch.tensor(rows, device=self.mask.device)
        self.cache.reorder_cache(index)
        self.mask, self.logits = self.mask[index], self.logits[index]

    def advance(self, tokens: Tensor) -> None:
        positions = self.mask.sum(1, keepdim=True)
        self.mask = pad(self.mask, (0, 1), value=True)
        self.logits = self.policy.model(
            input_ids=tokens[:, None],
            attention_mask=self.mask,
            position_ids=positions,
            past_key_values=self.cache,
            use_cache=True,
        ).logits[:, -1]

    def extend(self, other: "KVBatch") -> None:
        """Append another batch's rows. Only for policies that share prefixes: their caches are plain."""
        length = int(max(self.mask.sum(1).max(), other.mask.sum(1).max()))

        def joined(first: Tensor, second: Tensor, spare: int = SPARE_COLUMNS) -> Tensor:
            # Negative padding cuts off the columns that only finished rows used.
            return torch.cat([pad(part, (0, 0, length - part.shape[-2], spare)) for part in (first, second)])

        for number, (mine, theirs) in enumerate(zip(self.cache.layers, other.cache.layers, strict=True)):
            keys, values = joined(mine.keys, theirs.keys), joined(mine.values, theirs.values)
            self.cache.layers[number] = _RoomyLayer(keys, values, length)
        self.mask = joined(self.mask[..., None], other.mask[..., None], spare=0)[..., 0]
        self.logits = torch.cat([self.logits, other.logits])
