"""From re-rolled rewards to measured values, and to how each signal ranks against them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

SIGNALS = ("credit", "advantage", "teacher_gap")
Values = NDArray[np.float64]
_RESAMPLES = 2000


def measured(
    rewards: Mapping[str, Sequence[float]], own: float, span: tuple[float, float]
) -> dict[str, float]:
    """One token's values, with 95% intervals. `span` holds the lowest and highest reward of the audit."""

    def variance(arm: str) -> float:
        # With both extremes added, as Agresti and Caffo do, re-rolls that happen to agree do not look exact.
        return float(np.var([*rewards[arm], *span], ddof=1)) / len(rewards[arm])

    means = {arm: float(np.mean(values)) for arm, values in rewards.items()}
    row = {f"value_{arm}": mean for arm, mean in means.items()}
    for name, value, spread in (
        (
            "measured_advantage",
            means["sampled"] - means["student"],
            variance("sampled") + variance("student"),
        ),
        ("target", means["teacher"] - own, variance("teacher")),
    ):
        half = 1.96 * math.sqrt(spread)
        row |= {name: value, f"{name}_low": value - half, f"{name}_high": value + half}
    return row


def _spearman(first: Values, second: Values) -> float:
    if np.ptp(first) == 0 or np.ptp(second) == 0:
        return math.nan
    return float(np.corrcoef(rankdata(first), rankdata(second))[0, 1])


def rankings(rows: Sequence[Mapping[str, Any]], against: str) -> dict[str, dict[str, float | None]]:
    """The bootstrap draws whole groups, whose tokens are not independent. None where a signal is constant."""
    groups, truth = (np.array([row[key] for row in rows]) for key in ("group", against))
    members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    draws = np.random.default_rng(0).integers(len(members), size=(_RESAMPLES, len(members)))
    samples = [np.concatenate([members[index] for index in draw]) for draw in draws]
    found: dict[str, dict[str, float | None]] = {}
    for name in SIGNALS:
        signal = np.array([row[name] or 0.0 for row in rows])
        if math.isnan(spearman := _spearman(signal, truth)):
            found[name] = dict.fromkeys(("spearman", "low", "high"))
            continue
        low, high = np.nanpercentile([_spearman(signal[s], truth[s]) for s in samples], [2.5, 97.5])
        found[name] = {"spearman": spearman, "low": float(low), "high": float(high)}
    return found
