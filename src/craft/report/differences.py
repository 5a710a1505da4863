"""How far one configuration is from another, and whether that is more than noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from craft.report.outcomes import read_outcomes
from craft.report.runs import Run

# Below this, the tasks that all runs have played are no longer the evaluation that the table shows.
_MIN_SHARED_TASKS = 0.9


@dataclass(frozen=True)
class Difference:
    mean: float | None
    margin: float | None
    """Half the width of the 95% interval."""
    seeds: int
    """How many pairs of runs. With 0, the runs are independent samples."""
    tasks: int = 0
    """With 0, tasks are not paired."""

    @property
    def pairing(self) -> str:
        counts = {"seed": self.seeds, "task": self.tasks}
        words = [f"{count:,} {unit}{'s' * (count > 1)}" for unit, count in counts.items() if count]
        return ", ".join(words) or "unpaired"

    @property
    def verdict(self) -> str:
        if self.mean is None or self.margin is None:
            return "too few seeds to tell"
        if abs(self.mean) <= self.margin:
            return "within noise"
        return ("higher" if self.mean > 0 else "lower") + " at this one seed" * (self.seeds == 1)


def half_width(variance: float, freedom: float) -> float:
    from scipy.special import stdtrit  # slow to import, and a report does without it

    return float(stdtrit(freedom, 0.975)) * math.sqrt(variance)


def _welch(first: np.ndarray, second: np.ndarray) -> float:
    parts = [_variance_of_mean(first), _variance_of_mean(second)]
    if not (total := sum(variance for variance, _ in parts)):
        return 0.0
    return half_width(total, 1 / sum((variance / total) ** 2 / freedom for variance, freedom in parts))


def _variance_of_mean(values: np.ndarray) -> tuple[float, float]:
    return float(values.var(ddof=1)) / len(values), len(values) - 1


def paired(gaps: np.ndarray, strata: Sequence[str]) -> Difference:
    """`gaps` is [seeds, tasks]. Both are samples: other seeds would vary, and so would other tasks.

    The seeds' means show all the noise but that of tasks which favour one side at every seed. That part is
    how far the tasks' means vary beyond what the residuals explain.
    """
    seeds, tasks = gaps.shape
    labels = np.array(strata)
    blocks = [gaps[:, labels == stratum] for stratum in sorted(set(strata))]
    by_seed = np.mean([block.mean(1) for block in blocks], axis=0)
    parts = [_variance_of_mean(by_seed)] if seeds > 1 else []
    for block in blocks if tasks > 1 else []:
        sample = block if block.shape[1] > 1 else gaps  # One task shows no spread, so it gets that of all.
        spread, freedom = sample.mean(0).var(ddof=1), sample.shape[1] - 1
        if seeds > 1:
            residuals = sample - sample.mean(0) - sample.mean(1, keepdims=True) + sample.mean()
            spread -= (residuals**2).sum() / ((seeds - 1) * freedom) / seeds
        parts.append((max(float(spread), 0.0) / block.shape[1] / len(blocks) ** 2, freedom))
    # Each part keeps its own t, so that many tasks cannot make up for few seeds.
    margin = math.hypot(*(half_width(*part) for part in parts)) if parts else None
    return Difference(float(by_seed.mean()), margin, seeds, tasks)


def difference(runs: Sequence[Run], baseline: Sequence[Run], metric: str, step: int | None) -> Difference:
    """`runs` less `baseline`, paired as far as they allow."""
    ours, theirs = (
        {run.seed: (run, value) for run in side if (value := run.value(metric, step)) is not None}
        for side in (runs, baseline)
    )
    seeds = sorted(ours.keys() & theirs.keys())
    if not (ours and theirs):
        return Difference(None, None, 0)
    if not seeds or (len(seeds) == 1 and min(len(ours), len(theirs)) > 1):
        first, second = (np.array([value for _, value in side.values()]) for side in (ours, theirs))
        enough = min(len(first), len(second)) > 1
        margin = _welch(first, second) if enough else None
        return Difference(float(first.mean() - second.mean()), margin, 0)

    chosen = [side[seed][0] for side in (ours, theirs) for seed in seeds]
    found = (read_outcomes(run, metric, run.final_step if step is None else step) for run in chosen)
    if len(stored := list(filter(None, found))) == len(chosen):
        tasks = sorted(set.intersection(*(set(outcomes.values) for outcomes in stored)))
        if len(tasks) >= _MIN_SHARED_TASKS * max(len(outcomes.values) for outcomes in stored):
            values = np.array([[outcomes.values[task] for task in tasks] for outcomes in stored])
            strata = [stored[0].strata[task] for task in tasks]
            return paired(values[: len(seeds)] - values[len(seeds) :], strata)
    gaps = np.array([ours[seed][1] - theirs[seed][1] for seed in seeds])
    margin = half_width(*_variance_of_mean(gaps)) if len(seeds) > 1 else None
    return Difference(float(gaps.mean()), margin, len(seeds))
