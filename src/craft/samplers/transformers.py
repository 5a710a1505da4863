"""Sampling with the trainer's own model. It needs no extra install."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor

from craft.cluster.hardware import Hardware
from craft.errors import CraftError
from craft.policy.loading import load_policy
from craft.policy.model import Policy
from craft.policy.weights import copy_adapters, copy_weights
from craft.samplers.base import Completion, Request, Sampler, SamplerContext
from craft.samplers.cast_weights import CastWeights
from craft.samplers.finished_rows import FinishedRows
from craft.samplers.kv_batch import KVBatch
from craft.samplers.vllm_adapter import merging_rounds

PREFILL_TOKENS = {"cpu": math.inf, "cuda": 8192}
"""The most in one pass over prompts that share prefixes. On a CPU, parts would change the rounding."""


@dataclass
class _Row:
    request: Request
    random: np.random.Generator
    """The row's own, so that what it draws does not depend on its neighbours."""
    tokens: list[int] = field(default_factory=list)
    logp: list[float] = field(default_factory=list)


def _draw(logits: Tensor, rows: Sequence[_Row]) -> tuple[Tensor, Tensor]:
    temperature = torch.tensor([[row.request.temperature] for row in rows], device=logits.device)
    logp = (logits.float() / temperature.where(temperature > 0, 1.0)).log_softmax(-1)
    cumulative = logp.exp().cumsum(-1, dtype=torch.float64)
    if not cumulative[:, -1].isfinite().all():
        raise CraftError("The model's logits are not finite.")
    uniform = cumulative.new_tensor([[row.random.random()] for row in rows])
    tokens = torch.searchsorted(cumulative, uniform * cumulative[:, -1:], right=True)
    if (temperature == 0).any():
        tokens = tokens.where(temperature > 0, logp.argmax(-1, keepdim=True))
    return tokens[:, 0], logp.gather(-1, tokens)[:, 0]


def _parts(requests: Sequence[Request], most_tokens: float) -> Iterator[list[Request]]:
    """In order. Equal prompts in a part are computed, and so counted, once."""
    part: list[Request] = []
    lengths: dict[bytes, int] = {}
    for request in requests:
        own = {request.prompt.tobytes(): len(request.prompt)}
        if part and own.keys() - lengths.keys() and sum((lengths | own).values()) > most_tokens:
            yield part
            part, lengths = [], {}
        part.append(request)
        lengths |= own
    yield part


class TransformersSampler(Sampler):
    """Finished rows leave the batch at once, and waiting ones join it."""

    def __init__(self, max_batch: PositiveInt = 64) -> None:
        self.max_batch = max_batch
        self.rows = max_batch
        """The most in flight. The memory plan may lower it."""
        self._waiting: deque[Request] = deque()
        self._rows: list[_Row] = []
        self._batch: KVBatch | None = None
        self._cast: CastWeights | None = None
        self._texts: dict[int, str] = {}
        self._finished = FinishedRows()

    def why_not_ahead(self, hardware: Hardware) -> str | None:
        return "the transformers sampler shares the trainer's GPU" if hardware.on_gpu else None

    def start(self, context: SamplerContext) -> None:
        self._context = context
        # Ranks generate for unequal times, so they cannot gather each other's shards as they go.
        self._has_copy = context.sharded or context.ahead
        if self._has_copy:
            with_adapters = merging_rounds(context)
            self._policy = load_policy(context.source, context.model, context.dtype, trainable=with_adapters)

    def sync(self, policy: Policy) -> None:
        self._finished.clear()
        self._cast = None
        if self._has_copy:
            copy = copy_adapters if merging_rounds(self._context) else copy_weights
            copy(policy.model, self._policy.to(self._context.device).model)
        else:
            self._policy, self._cast = policy, CastWeights(policy)

    def sleep(self) -> None:
        self._cast = None
        if self._has_copy:
            self._policy.cpu()

    def submit(self, requests: Sequence[Request]) -> None:
        self._waiting.extend(requests)

    def finish(self) -> None:
        self._waiting.clear()
        self._finished.clear()
        self._rows, self._batch = [], None

    @torch.no_grad()
    def poll(self) -> list[Completion]:
        cast = self._cast.in_place() if self._cast else nullcontext()
        with self._policy.autocast(self._context.device), cast:
            self._admit()
            if self._batch is None:
                return []
            tokens, logp = _draw(self._batch.logits, self._rows)
            finished, running = [], []
            for index, (row, token, value) in enumerate(
                zip(self._rows, tokens.tolist(), logp.tolist(), strict=True)
            ):
                row.tokens.append(token)
                row.logp.append(value)
                stopped = row.request.stops and self._has_ended(row)
                if stopped or len(row.tokens) == row.request.max_tokens:
                    ids, values = np.array(row.tokens, np.int32), np.array(row.logp, np.float32)
                    finished.append(Completion(row.request.id, ids, values))
                    fed = np.concatenate([row.request.prompt, ids[:-1]])
                    self._finished.add(self._policy, self._batch.cache, index, fed)
                else:
                    running.append(index)
            self._rows = [self._rows[index] for index in running]
            if not running:
                self._batch = None
                return finished
            if finished:
                self._batch.keep(running)
            self._batch.advance(tokens[running])
            return finished

    def _admit(self) -> None:
        count = min(len(self._waiting), self.rows - len(self._rows))
        # Joining copies the cache, so it waits until it would double the batch.
        if count == 0 or count < len(self._rows) or (self._rows and not self._policy.share_prefixes):
            return
        most_tokens = PREFILL_TOKENS[self._context.device.type] if self._policy.share_prefixes else math.inf
        for part in _parts([self._waiting.popleft() for _ in range(count)], most_tokens):
            self._prefill(part)

    def _prefill(self, requests: Sequence[Request]) -> None:
        prompts = [request.prompt for request in requests]
        batch = KVBatch.prefill(self._policy, prompts, self._context.device, self._finished)
        self._rows += [_Row(request, np.random.default_rng(request.seed)) for request in requests]
        if self._batch is None:
            self._batch = batch
        else:
            self._batch.extend(batch)

    def _has_ended(self, row: _Row) -> bool:
        context, last = self._context, row.tokens[-1]
        if last in context.source.end_ids or len(row.tokens) >= context.max_response_tokens:
            return True
        if last not in self._texts:
            self._texts[last] = context.source.decode([last, last])  # Alone, it may lose a leading space.
        for stop in (*context.stop, *row.request.stop):
            may_complete = stop[-1] in self._texts[last] or "\ufffd" in self._texts[last]
            if may_complete and stop in context.source.decode(row.tokens):
                return True
        return False
