"""From hidden states to a few numbers for each token, without ever holding all the logits."""

from collections.abc import Callable
from functools import cache
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from craft.cluster.hardware import has_bfloat16
from craft.policy.matmul import linear

LOGITS_PER_CHUNK = {"cpu": 1 << 23, "cuda": 1 << 27}
_NEVER = -1e4  # A log-probability of nothing that keeps gradients finite.


Array = TypeVar("Array")


class ScoreRequest(NamedTuple):
    temperature: float
    entropy: bool = False
    rivals: int = 0
    """A rival is drawn from this many likeliest other tokens, by their probabilities, with the `noise`."""
    top_k: int = 0
    top_among: int | None = None
    """Only ids below this: two models with one tokenizer may pad their vocabularies differently."""


class TokenScores(NamedTuple, Generic[Array]):
    """Each has one entry a token. Those that were not requested are zero, or have no columns."""

    logp: Array
    entropy: Array
    rival: Array
    buckets: Array
    """[T, k + 1]: the log-probabilities of the watched tokens, and that of all others together."""
    top: Array
    """[T, k]: with `top_k`, the ids of the likeliest tokens, which are then the watched ones."""


def unpack(rows: Tensor, request: ScoreRequest) -> TokenScores[Tensor]:
    first_id = len(rows) - request.top_k
    return TokenScores(rows[0], rows[1], rows[2], rows[3:first_id].T, rows[first_id:].T.int())


def token_statistics(logits: Tensor, targets: Tensor, noise: Tensor, request: ScoreRequest) -> Tensor:
    """`TokenScores` as the rows of one tensor, which chunks, checkpoints and compiles as a whole.

    `targets` is [T, 1 + k]: the sampled token, and k watched ones.
    """
    logits, temperature, rivals = logits.float(), request.temperature, request.rivals
    targets, watched = targets[:, 0], targets[:, 1:]
    logp = (logits if temperature == 1 else logits / temperature).log_softmax(-1)
    chosen = logp.gather(-1, targets[:, None])[:, 0]
    entropies = rival = torch.zeros_like(chosen)
    if request.entropy:
        entropies = -(logp.exp() * logp).sum(-1)
    if rivals:
        top = logp.detach().scatter(-1, targets[:, None], -torch.inf).topk(rivals)
        drawn = (top.values.softmax(-1).cumsum(-1) < noise[:, None]).sum(-1, keepdim=True)
        rival = logp.gather(-1, top.indices.gather(-1, drawn.clamp(max=rivals - 1)))[:, 0]
    rows = [torch.stack([chosen, entropies, rival])]
    if request.top_k:
        watched = logp[:, : request.top_among].topk(request.top_k).indices
    if watched.shape[1]:
        # Summed outright: one minus the watched share would be mostly rounding error.
        rest = logp.scatter(-1, watched, _NEVER).logsumexp(-1)
        rows += [logp.gather(-1, watched).T, rest[None]]
    return torch.cat([*rows, watched.T.float()] if request.top_k else rows)


@cache
def _fused_statistics() -> Callable[..., Tensor]:
    """Inductor fuses the softmax, gather and entropy, so no float32 copy of the logits is written."""
    return torch.compile(token_statistics, dynamic=True)


def chunked_statistics(
    hidden: Tensor, weight: Tensor, targets: Tensor, noise: Tensor, request: ScoreRequest
) -> Tensor:
    """`token_statistics` of `hidden @ weight.T`.

    The backward pass starts on the last chunk's logits, and makes each other chunk's again.
    """
    # Triton supports only the cards that have bfloat16.
    fused = hidden.is_cuda and has_bfloat16(hidden.device)

    def project(hidden: Tensor, targets: Tensor, noise: Tensor) -> Tensor:
        # Single rows and views would each be compiled anew.
        statistics = _fused_statistics() if fused and len(hidden) > 1 else token_statistics
        logits = linear(hidden, weight)
        return statistics(logits, targets.clone(), noise.clone(), request)

    rows = max(1, LOGITS_PER_CHUNK[hidden.device.type] // len(weight))
    if hidden.is_cuda and not fused:  # The float32 copies must fit where the fused kernel's chunk would.
        rows = max(1, rows // 2)
    *chunks, last = zip(hidden.split(rows), targets.split(rows), noise.split(rows), strict=True)
    remade = [checkpoint(project, *chunk, use_reentrant=False, preserve_rng_state=False) for chunk in chunks]
    return torch.cat([*remade, project(*last)], dim=1)
