"""The terms by which the baselines learn from the teacher, for each token."""

import torch
from torch import Tensor
from torch.nn.functional import softplus


def gated_distillation(logp: Tensor, teacher: Tensor, sharpness: float) -> Tensor:
    """SDAR. No gradient passes through the gate."""
    gap = teacher - logp
    return torch.sigmoid(sharpness * gap.detach()) * gap


def importance_weighted_k3(logp: Tensor, old: Tensor, teacher: Tensor) -> Tensor:
    """Skill-SD. The gradient passes through both factors."""
    gap = teacher - logp
    return (logp - old).clamp(max=10).exp() * (gap.clamp(max=20).expm1() - gap)


def cringe_weight(gap: Tensor, sharpness: float) -> Tensor:
    """`2 * sigmoid(sharpness * gap) - 1`, and 0 where the gap is not finite."""
    return torch.tanh(sharpness * gap / 2).where(gap.isfinite(), 0.0).detach()


def cringe_loss(logp: Tensor, rival: Tensor, weight: Tensor) -> Tensor:
    """Raises the tokens that the teacher prefers, and lowers the others against a likely rival."""
    return -weight.relu() * logp + (-weight).relu() * softplus(logp - rival)
