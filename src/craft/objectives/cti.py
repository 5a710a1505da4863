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
    logits = _at_own_position(gap.where(gap.isfinite(), -torch.inf), row, position, -torch.inf)
    logits.scatter_(0, row[None], -torch.inf)
    siblings = (logits > -torch.inf).sum(0)
    weights = logits.sub_(logits.amax(0)).div_(temperature).softmax(0)
    # Differences first, so that equal advantages give exactly 0. Pillar 3 reads only the sign of the
    # credit, and would act on rounding error at full strength.
    differences = _at_own_position(advantage, row, position, 0.0).sub_(advantage)
    return (weights * differences).sum(0).where(siblings > 0, 0.0), siblings


def _at_own_position(values: Tensor, row: Tensor, position: Tensor, missing: float) -> Tensor:
    """[G, T]: each episode's value at the position of each token."""
    table = values.new_full((int(row.max()) + 1, int(position.max()) + 1), missing)
    table[row, position] = values
    return table.index_select(1, position)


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
