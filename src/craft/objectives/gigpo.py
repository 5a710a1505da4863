"""GiGPO's step advantage: a turn's return against those of the turns that saw the same."""

from collections.abc import Sequence
from difflib import SequenceMatcher
from itertools import accumulate

import torch
from torch import Tensor

from craft.objectives.advantage import standardised


def discounted_returns(rewards: Sequence[float], discount: float) -> list[float]:
    return list(accumulate(reversed(rewards), lambda later, now: now + discount * later))[::-1]


def anchors(observations: Sequence[str], similarity: float | None) -> Tensor:
    """A number for each turn. With `similarity`, a turn joins the first anchor that is as like it as that."""
    firsts: list[str] = []
    found: dict[str, int] = {}
    for text in dict.fromkeys(observations):
        alike = (n for n, first in enumerate(firsts) if similarity and _is_like(text, first, similarity))
        found[text] = next(alike, len(firsts)) if similarity else len(firsts)
        firsts += [text] if found[text] == len(firsts) else []
    return torch.tensor([found[text] for text in observations])


def _is_like(text: str, other: str, similarity: float) -> bool:
    match = SequenceMatcher(None, text, other)
    return match.quick_ratio() >= similarity and match.ratio() >= similarity


def step_advantages(returns: Tensor, anchor: Tensor, divide_by_std: bool) -> Tensor:
    advantages = torch.zeros_like(returns)
    for number in anchor.unique():
        same = anchor == number
        advantages[same] = standardised(returns[same], returns[same], divide_by_std)
    return advantages
