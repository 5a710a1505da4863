"""Penalties for leaving the reference policy, and Pillar 3."""

from typing import Literal

import torch
from torch import Tensor

Estimator = Literal["k1", "k2", "k3"]


def k1(logp: Tensor, ref: Tensor) -> Tensor:
    return logp - ref


def k2(logp: Tensor, ref: Tensor) -> Tensor:
    return 0.5 * (logp - ref).square()


def k3(logp: Tensor, ref: Tensor) -> Tensor:
    # The inner clamp changes no value. It keeps an overflow from making the gradient NaN.
    log_ratio = (ref - logp).clamp(max=20)
    return (log_ratio.expm1() - log_ratio).clamp(max=10)


ESTIMATORS = {"k1": k1, "k2": k2, "k3": k3}


def polarity(credit: Tensor, threshold: float, swap: bool) -> Tensor:
    """Pillar 3's three regions: 1 for the reverse branch, -1 for the forward one, 0 for the standard."""
    sign = credit.sign() * (credit.abs() > threshold)
    return -sign if swap else sign


def polarized_kl(logp: Tensor, ref: Tensor, region: Tensor, standard: Tensor) -> Tensor:
    return torch.where(region == 0, standard, region * k1(logp, ref))


def net_weight(credit: Tensor, region: Tensor, lam: float, mu: float) -> Tensor:
    """How hard Pillar 1 and the polarised branches together push `logp` the way its credit points."""
    return credit.sign() * (lam * credit - mu * region)
