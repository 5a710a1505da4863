"""Comparing two models' worth of numbers by a sample of each."""

from collections.abc import Iterable

import torch
from harness import GRADIENT_STRIDE
from torch import Tensor

from craft.policy.weights import local


def sample(tensors: Iterable[Tensor]) -> Tensor:
    """Of this rank's shards."""
    return torch.cat([local(tensor.detach()).flatten()[::GRADIENT_STRIDE].cpu() for tensor in tensors])


def relative_error(found: Tensor, expected: Tensor) -> float:
    found, expected = (tensor.detach().double().cpu() for tensor in (found, expected))
    return float((found - expected).norm() / expected.norm())
