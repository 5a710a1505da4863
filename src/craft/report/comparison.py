"""Means and intervals over seeds."""

import difflib
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from craft.config.released import TASKS
from craft.errors import CraftError
from craft.report.differences import Difference, difference, half_width
from craft.report.headline import SUCCESS
from craft.report.runs import Run
from craft.report.variants import Variant, group_runs, unlabelled_keys


@dataclass(frozen=True)
class Estimate:
    seeds: int
    """How many seeds have a finite value."""
    mean: float | None
    margin: float | None
    """Half the width of the 95% t-interval. One seed has none."""


@dataclass(frozen=True)
class Column:
    metric: str
    step: int | None
    """None is each run's last step."""

    @property
    def title(self) -> str:
        when = {None: "at the end", 0: "before training"}.get(self.step, f"at step {self.step}")
        return f"{self.metric} {when}"


@dataclass(frozen=True)
class Comparison:
    variants: list[Variant]
    columns: list[Column]
    notes: list[str]
    differences: list[tuple[Variant, Column, Difference]]
    """From the first variant."""


def estimate(runs: Sequence[Run], metric: str, step: int | None) -> Estimate:
    values = [value for run in runs if (value := run.value(metric, step)) is not None]
    if len(values) < 2:
        return Estimate(len(values), values[0] if values else None, None)
    margin = half_width(statistics.variance(values) / len(values), len(values) - 1)
    return Estimate(len(values), statistics.fmean(values), margin)


def compare(runs: Sequence[Run], metrics: Sequence[str], step: int | None) -> Comparison:
    """Compare the runs that have reached `step`, or with None those that have finished.

    Without `metrics`, their headline figures and then success.
    """
    kept, notes = [], []
    for run in runs:
        if run.last_step >= (run.final_step if step is None else step):
            kept.append(run)
        else:
            notes.append(f"Left out: {run.folder} has logged {run.progress}.")
    if not kept:
        furthest = max(runs, key=lambda run: run.last_step)
        raise CraftError(
            f"No run has {'finished' if step is None else f'reached step {step}'}. The furthest, "
            f"{furthest.folder}, has logged {furthest.progress}. Choose an earlier step with --step."
        )
    if unfinished := sum(run.last_step < run.final_step for run in kept):
        notes.append(
            f"Unfinished, but counted as they have reached step {step}: {unfinished} of {len(kept)} runs."
        )
    variants = group_runs(kept)
    if step is None and len(lengths := sorted({run.final_step for run in kept})) > 1:
        notes.append(f"The runs end at different steps: {', '.join(map(str, lengths))}.")
    if stopped := sum(run.final_step < run.planned_steps for run in kept):
        notes.append(f"Ended by EarlyStopping: {stopped} of {len(kept)} runs.")
    if keys := unlabelled_keys(variants):
        more = f" and {len(keys) - 8} more" if len(keys) > 8 else ""
        notes.append(f"These keys differ as well, beside what the labels show: {', '.join(keys[:8])}{more}.")
    if len(sets := {run.settings.get(TASKS) for run in kept} - {None}) > 1:
        notes.append(f"The runs were evaluated on {len(sets)} different sets of tasks.")
    for caveat in dict.fromkeys(caveat for run in kept for caveat in run.caveats):
        count = sum(caveat in run.caveats for run in kept)
        notes.append(caveat if count == len(kept) else f"In {count} of {len(kept)} runs: {caveat}")
    logged = {name for run in kept for name in run.metrics}
    metrics = metrics or [*(run.headline.metric for run in kept), SUCCESS.metric]
    names = dict.fromkeys(metric if metric in logged else metric.lower() for metric in metrics)
    columns = [column for name in names for column in _columns(kept, name, step)]
    differences = [
        (variant, column, difference(variant.runs, variants[0].runs, column.metric, step))
        for column in columns
        if column.step == step
        for variant in variants[1:]
    ]
    return Comparison(variants, columns, notes, differences)


def _columns(runs: Sequence[Run], metric: str, step: int | None) -> list[Column]:
    logged = sorted({at for run in runs for at in run.metrics.get(metric, {})})
    if not logged:
        known = sorted({name for run in runs for name in run.metrics})
        close = difflib.get_close_matches(metric, known) or known
        raise CraftError(f"No run has logged {metric}. They have, among others: {', '.join(close[:8])}.")
    if step is not None and step not in logged:
        nearest = min(logged, key=lambda at: abs(at - step))
        raise CraftError(
            f"No run has logged {metric} at step {step}. The nearest step that has it is {nearest}."
        )
    before = [Column(metric, 0)] if logged[0] == 0 and step != 0 else []
    return [*before, Column(metric, step)]
