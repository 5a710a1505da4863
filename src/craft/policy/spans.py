"""Causal attention for spans of a packed row. A span ends a sequence, and sees that sequence alone."""

import inspect
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.backends.cuda import SDPAParams, can_use_flash_attention
from torch.nn.attention.bias import causal_lower_right
from torch.nn.attention.varlen import varlen_attn
from torch.nn.functional import scaled_dot_product_attention

# The kernel always takes grouped heads. Later releases of PyTorch refuse them unless they are announced.
_GROUPED: dict[str, Any] = (
    {"enable_gqa": True} if "enable_gqa" in inspect.signature(varlen_attn).parameters else {}
)


def _has_flash_kernel(query: Tensor, key: Tensor, value: Tensor) -> bool:
    """True in bfloat16 on Ampere and later cards, unless the user has switched that kernel off."""
    if not query.is_cuda or query.shape[-1] % 8:
        return False
    q, k, v = (states[None].transpose(1, 2) for states in (query, key, value))
    return can_use_flash_attention(SDPAParams(q, k, v, None, 0.0, False, True))


class Spans:
    def __init__(
        self, spans: Sequence[tuple[np.ndarray, int]], device: torch.device, first_computed: int = 0
    ) -> None:
        """For each span: where its sequence lies in the row, and how many of the last tokens it has."""
        self._first_computed = first_computed
        self._paths, self._counts = [path for path, _ in spans], [count for _, count in spans]
        self._lengths = [len(path) for path in self._paths]
        self._keys = torch.from_numpy(np.concatenate(self._paths)).to(device)

    @cached_property
    def rows(self) -> Tensor:
        """Where the spans' tokens lie among the row's computed positions."""
        ends = [path[-count:] for path, count in zip(self._paths, self._counts, strict=True)]
        return torch.from_numpy(np.concatenate(ends) - self._first_computed).to(self._keys.device)

    def attend(self, query: Tensor, key: Tensor, value: Tensor, scale: float | None) -> Tensor:
        """All are [tokens, heads, width]: the spans' queries and outputs, and the row's keys and values."""
        dtype = value.dtype  # Under autocast the rotary embedding leaves queries and keys in float32.
        if torch.is_grad_enabled():  # A shared key's gradient is a sum over all the spans that see it.
            key, value = key.float(), value.float()
        key, value = (states.index_select(0, self._keys).to(dtype) for states in (key, value))
        query = query.to(dtype)
        kernel = self._in_one_call if _has_flash_kernel(query, key, value) else self._in_a_loop
        return kernel(query, key, value, scale)

    @cached_property
    def _boundaries(self) -> tuple[Tensor, Tensor]:
        queries, keys = (
            torch.tensor(np.cumsum([0, *sizes]), dtype=torch.int32, device=self._keys.device)
            for sizes in (self._counts, self._lengths)
        )
        return queries, keys

    def _in_one_call(self, query: Tensor, key: Tensor, value: Tensor, scale: float | None) -> Tensor:
        # This window is causal, and lines a span's last query up with its last key.
        output = varlen_attn(
            query.contiguous(),
            key,
            value,
            *self._boundaries,
            max(self._counts),
            max(self._lengths),
            scale=scale,
            window_size=(-1, 0),
            **_GROUPED,
        )
        assert isinstance(output, Tensor)
        return output

    @cached_property
    def _masks(self) -> list[Tensor | None]:
        sizes = list(zip(self._counts, self._lengths, strict=True))
        if self._keys.is_cuda:  # These reach a fused kernel; no mask is ever built.
            return [None if queries == keys else causal_lower_right(queries, keys) for queries, keys in sizes]
        most, longest = max(self._counts), max(self._lengths)
        bias = torch.full((most, longest), -torch.inf).triu_(longest - most + 1)
        return [None if queries == keys else bias[-queries:, -keys:] for queries, keys in sizes]

    def _in_a_loop(self, query: Tensor, key: Tensor, value: Tensor, scale: float | None) -> Tensor:
        if query.is_cuda:  # The fused kernel for float32 takes no grouped heads.
            key, value = (x.repeat_interleave(query.shape[1] // x.shape[1], dim=1) for x in (key, value))
        queries = query[None].transpose(1, 2).split(self._counts, dim=2)
        keys, values = (x[None].transpose(1, 2).split(self._lengths, dim=2) for x in (key, value))
        outputs = [
            scaled_dot_product_attention(q, k, v, mask, is_causal=mask is None, scale=scale, enable_gqa=True)
            for q, k, v, mask in zip(queries, keys, values, self._masks, strict=True)
        ]
        return torch.cat([output.transpose(1, 2) for output in outputs], dim=1).squeeze(0)
