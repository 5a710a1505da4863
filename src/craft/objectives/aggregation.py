"""Agg, written as weights so that it does not depend on how a mini-batch is cut."""

from typing import Literal

import torch
from torch import Tensor


def token_weights(
    lengths: Tensor, mode: Literal["token_mean", "turn_mean", "fixed_length"], longest: int = 0
) -> Tensor:
    """The weight of each token of each turn of a whole mini-batch: `Agg = sum(weight * value)`.

    `fixed_length` counts every turn as if it had the `longest` number of tokens (Dr. GRPO).
    """
    lengths = lengths.double()
    filled = lengths > 0
    counted = torch.full_like(lengths, longest) if mode == "fixed_length" else lengths
    tokens = lengths.sum() if mode == "token_mean" else counted * filled.sum()
    return torch.where(filled, 1 / tokens, 0.0)
