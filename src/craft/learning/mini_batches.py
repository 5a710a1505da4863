"""Which turns share an optimiser update."""

import math
from collections.abc import Sequence

import numpy as np


def mini_batches(runs: Sequence[int], size: int, even: bool, seed: int) -> list[list[int]]:
    """The turns' indices, shuffled. `runs` are the lengths of the stretches of turns that stay together.

    With `even` there are as many mini-batches as otherwise, but the last is no smaller than the rest.
    """
    starts, total = np.cumsum([0, *runs]).tolist(), sum(runs)
    count = math.ceil(total / size)
    batches: list[list[int]] = [[] for _ in range(count)]
    placed = 0
    for run in np.random.default_rng(seed).permutation(len(runs)):
        middle = placed + (runs[run] - 1) // 2
        batches[middle * count // total if even else middle // size] += range(starts[run], starts[run + 1])
        placed += runs[run]
    return [batch for batch in batches if batch]
