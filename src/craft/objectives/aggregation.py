"""Agg, written as weights so that it does not depend on how a mini-batch is cut."""

from typing import Literal

import torch
from torch import Tensor


def token_weights(lengths: Tensor, mode: Literal["token_mean", "turn_mean"]) -> Tensor:
    """The weight of each token of each turn of a whole mini-batch: `Agg = sum(weight * value)`."""
    lengths = lengths.double()
    filled = lengths > 0
    tokens = lengths.sum() if mode == "token_mean" else lengths * filled.sum()
    return torch.where(filled, 1 / tokens, 0.0)
