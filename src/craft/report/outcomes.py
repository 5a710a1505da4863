"""`evaluations/step_N.json`: how each task of one evaluation went."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING

from craft.errors import CraftError
from craft.files.secrets import concealed
from craft.files.text import read_text, write_text
from craft.report.headline import HEADLINES, MACRO
from craft.report.runs import Run

if TYPE_CHECKING:
    from craft.episode import Episode

VERSION = 1


@dataclass(frozen=True)
class Outcomes:
    """A metric is the mean, over strata, of the mean value of each one's tasks."""

    values: dict[str, float]
    strata: dict[str, str]

    def mean(self) -> float:
        members: dict[str, list[float]] = {}
        for task, value in self.values.items():
            members.setdefault(self.strata[task], []).append(value)
        return fmean(map(fmean, members.values()))


def _mean(values: Sequence[float | None]) -> float | None:
    return None if all(value is None for value in values) else fmean(value or 0.0 for value in values)


def write_outcomes(path: Path, played: Mapping[str, Sequence[Sequence["Episode"]]]) -> None:
    """`played` holds each task's episodes, by the metrics' prefix."""
    columns = {
        prefix: {"task_id": [own[0].task.id for own in tasks], "kind": [own[0].task.kind for own in tasks]}
        | {
            name: [_mean([getattr(e, name) for e in own]) for own in tasks]
            for name in ("success", "reward", "score")
        }
        for prefix, tasks in played.items()
    }
    write_text(path, json.dumps({"version": VERSION} | concealed(columns), separators=(",", ":")) + "\n")


def read_outcomes(run: Run, metric: str, step: int) -> Outcomes | None:
    """None unless the run has stored the very outcomes whose mean it has logged."""
    path = run.folder / "evaluations" / f"step_{step:06d}.json"
    prefix, name, kind = (*metric.split("/", 2), "", "")[:3]
    if prefix not in ("val", "val_with_skills") or name not in HEADLINES or not path.is_file():
        return None
    try:
        stored = json.loads(read_text(path))
        if stored["version"] != VERSION:
            raise CraftError(f"{path} has version {stored['version']!r}, and this craft reads {VERSION}.")
        columns = stored[prefix]
        column = columns["success" if name == MACRO.name else name]
        rows = [
            (str(task), str(its_kind), float(value or 0))
            for task, its_kind, value in zip(columns["task_id"], columns["kind"], column, strict=True)
            if not kind or str(its_kind or "other").lower() == kind.lower()
        ]
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise CraftError(
            f"{path} is damaged. Move it away, and this run is then compared by seed alone, not task by task."
        ) from error
    outcomes = Outcomes(
        {task: value for task, _, value in rows},
        {task: its_kind if name == MACRO.name else "" for task, its_kind, _ in rows},
    )
    agrees = rows and math.isclose(outcomes.mean(), run.metrics[metric][step], rel_tol=1e-4, abs_tol=1e-6)
    return outcomes if agrees else None
