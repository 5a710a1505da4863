"""Gradient and optimiser-state handling that is the same for whole and for sharded parameters."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import nn
from torch.distributed.tensor import DTensor
from torch.optim import Optimizer

from craft.cluster.ranks import Ranks
from craft.policy.weights import local


@torch.no_grad()
def clip_gradients(parameters: Sequence[nn.Parameter], max_norm: float, ranks: Ranks) -> float:
    """Returns the norm before clipping, which is the same number on every rank."""
    gradients = [local(parameter.grad) for parameter in parameters if parameter.grad is not None]
    squares = ranks.gather(
        float(torch.stack([gradient.square().sum() for gradient in gradients]).double().sum())
    )
    # Replicas each hold the whole gradient; shards each hold a part.
    norm = math.sqrt(sum(squares) if isinstance(parameters[0], DTensor) else squares[0])
    if max_norm < norm < math.inf:
        for gradient in gradients:
            gradient.mul_(max_norm / (norm + 1e-6))
    return norm


def move_moments(optimizer: Optimizer, device: torch.device) -> None:
    for moments in optimizer.state.values():
        _move(moments, device)


def _move(moments: dict[str, Any], device: torch.device, pinned: bool = False) -> None:
    """A copy to the host that does not block lands in pinned memory, which PyTorch keeps for the next."""
    for name in moments.keys() - {"step"}:
        moments[name] = moments[name].to(device, non_blocking=pinned)
    if pinned and torch.cuda.is_initialized():
        torch.cuda.synchronize()


class HostAdamW(torch.optim.AdamW):
    """The same update. The moments rest in RAM, and come to the device for one weight at a time."""

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        (group,) = self.param_groups
        weights = group["params"]
        try:
            for weight in (weight for weight in weights if weight.grad is not None):
                group["params"] = [weight]
                _move(self.state[weight], weight.device, pinned=True)
                super().step()
                _move(self.state[weight], torch.device("cpu"), pinned=True)
        finally:
            group["params"] = weights
        return loss
