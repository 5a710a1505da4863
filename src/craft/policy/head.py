"""From hidden states to a few numbers for each token, without ever holding all the logits."""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import linear
from torch.utils.checkpoint import checkpoint

LOGITS_PER_CHUNK = {"cpu": 1 << 23, "cuda": 1 << 27}


def token_statistics(
    logits: Tensor, targets: Tensor, noise: Tensor, temperature: float, entropy: bool, rivals: int
) -> Tensor:
    """[3, T]: the targets' log-probabilities, the entropies and the rivals' log-probabilities.

    A rival is drawn from the `rivals` likeliest other tokens, by their probabilities, with the uniform
    `noise`. Rows that were not asked for are zero.
    """
    logits = logits.float()
    logp = (logits if temperature == 1 else logits / temperature).log_softmax(-1)
    chosen = logp.gather(-1, targets[:, None])[:, 0]
    entropies = rival = torch.zeros_like(chosen)
    if entropy:
        entropies = -(logp.exp() * logp).sum(-1)
    if rivals:
        top = logp.detach().scatter(-1, targets[:, None], -torch.inf).topk(rivals)
        drawn = (top.values.softmax(-1).cumsum(-1) < noise[:, None]).sum(-1, keepdim=True)
        rival = logp.gather(-1, top.indices.gather(-1, drawn.clamp(max=rivals - 1)))[:, 0]
    return torch.stack([chosen, entropies, rival])


@cache
def _fused_statistics() -> Callable[..., Tensor]:
    """Inductor fuses the softmax, gather and entropy, so no float32 copy of the logits is written."""
    return torch.compile(token_statistics, dynamic=True)


def chunked_statistics(
    hidden: Tensor,
    weight: Tensor,
    targets: Tensor,
    noise: Tensor,
    temperature: float,
    entropy: bool,
    rivals: int,
) -> Tensor:
    """`token_statistics` of `hidden @ weight.T`. The backward pass makes each chunk's logits again."""

    def project(hidden: Tensor, weight: Tensor, targets: Tensor, noise: Tensor) -> Tensor:
        # Single rows and views would each be compiled anew.
        statistics = _fused_statistics() if hidden.is_cuda and len(hidden) > 1 else token_statistics
        logits = linear(hidden, weight)
        return statistics(logits, targets.clone(), noise.clone(), temperature, entropy, rivals)

    rows = max(1, LOGITS_PER_CHUNK[hidden.device.type] // len(weight))
    if len(hidden) <= rows:
        return project(hidden, weight, targets, noise)
    chunks = zip(hidden.split(rows), targets.split(rows), noise.split(rows), strict=True)
    return torch.cat(
        [
            checkpoint(project, h, weight, t, n, use_reentrant=False, preserve_rng_state=False)
            for h, t, n in chunks
        ],
        dim=1,
    )
