"""Pillar 1: counterfactual token importance. Tensors hold one group's tokens and have shape [T]."""

import torch
from torch import Tensor


def episode_positions(episode: Tensor) -> Tensor:
    """Each token's place among its episode's response tokens, counted across turns."""
    _, row, counts = episode.unique_consecutive(return_inverse=True, return_counts=True)
    return torch.arange(len(episode), device=episode.device) - (counts.cumsum(0) - counts)[row]


def turn_positions(turn: Tensor, offset: Tensor) -> Tensor:
    """A number that tokens share if they have the same turn and the same offset in it."""
    return turn * (offset.max() + 1) + offset


def sibling_cti(
    gap: Tensor, advantage: Tensor, episode: Tensor, position: Tensor, temperature: float
) -> tuple[Tensor, Tensor]:
    """`sum_{j != i} softmax_j(gap / tau) * A_j - A_i`, and the number of siblings in that sum.

    The pool holds the siblings with a finite gap at the token's position. An empty pool gives 0.
    """
    _, row = episode.unique_consecutive(return_inverse=True)
    gaps = _table(gap.where(gap.isfinite(), -torch.inf), row, position, missing=-torch.inf)
    advantages = _table(advantage, row, position, missing=0.0)
    present = gaps > -torch.inf
    siblings = (present.sum(0) - present.long())[row, position]
    # One episode at a time, so that memory is not quadratic in the group's size.
    estimates = torch.stack([_leave_out(own, gaps, advantages, temperature) for own in range(len(gaps))])
    return estimates[row, position].where(siblings > 0, 0.0), siblings


def _leave_out(own: int, gaps: Tensor, advantages: Tensor, temperature: float) -> Tensor:
    logits = gaps.clone()
    logits[own] = -torch.inf
    weights = ((logits - logits.amax(0)) / temperature).softmax(0)
    # Differences first, so that equal advantages give exactly 0. Pillar 3 reads only the sign of the
    # credit, and would act on rounding error at full strength.
    return (weights * (advantages - advantages[own])).sum(0)


def _table(values: Tensor, row: Tensor, position: Tensor, missing: float) -> Tensor:
    """[episodes, positions]"""
    table = values.new_full((int(row.max()) + 1, int(position.max()) + 1), missing)
    table[row, position] = values
    return table


def single_rollout_cti(gap: Tensor, advantage: Tensor) -> Tensor:
    """The fallback for a token with too few siblings."""
    return (advantage * gap).where(gap.isfinite(), 0.0)


def signed_credit(cti: Tensor, beta_pos: float, beta_neg: float) -> Tensor:
    """`2 * sigmoid(x) - 1` is `tanh(x / 2)`, which is odd and keeps its precision near 0."""
    return torch.tanh(torch.where(cti > 0, beta_pos * cti, beta_neg * cti) / 2).detach()


def cti_loss(logp: Tensor, credit: Tensor) -> Tensor:
    return -credit * logp


def active_share(credit: Tensor, threshold: float) -> float:
    """Rho."""
    return int((credit.abs() > threshold).sum()) / max(len(credit), 1)


def sign_agreement(credit: Tensor, advantage: Tensor) -> float | None:
    """Of the tokens where both have a sign, the share where it is the same. None if there are none."""
    product = credit.sign() * advantage.sign()
    signed = int(product.count_nonzero())
    return int((product > 0).sum()) / signed if signed else None


def describe_credit(credit: Tensor, advantage: Tensor, threshold: float, prefix: str) -> dict[str, float]:
    tokens = max(len(credit), 1)
    figures = {
        "rho": active_share(credit, threshold),
        "mean": float(credit.double().sum()) / tokens,
        "magnitude": float(credit.double().abs().sum()) / tokens,
        "sign_agreement": sign_agreement(credit, advantage),
    }
    return {f"{prefix}/{name}": value for name, value in figures.items() if value is not None}
