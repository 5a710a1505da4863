"""metrics.csv: one row a step. Lightning's CSVLogger splits a step over rows, and starts over on a resume."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path

from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only

from craft.errors import CraftError
from craft.files.text import read_text, write_text

Rows = dict[int, dict[str, str]]


def read_rows(path: Path) -> Rows:
    try:
        return {int(row.pop("step")): row for row in csv.DictReader(io.StringIO(read_text(path)))}
    except (KeyError, ValueError, TypeError, csv.Error) as error:
        raise CraftError(
            f"{path} is no longer as the run wrote it. Move it away to resume without it."
        ) from error


def write_rows(path: Path, rows: Rows) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(
        text, ["step", *sorted({name for row in rows.values() for name in row})], lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows({"step": step} | rows[step] for step in sorted(rows))
    write_text(path, text.getvalue())


class MetricsCsv(Logger):
    name = version = ""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path
        self._rows: Rows | None = None

    @property
    def save_dir(self) -> str:
        return str(self._path.parent)

    def log_hyperparams(self, params: object, *args: object, **kwargs: object) -> None:
        """They are in config.yaml."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if self._rows is None:
            self._rows = read_rows(self._path) if self._path.exists() else {}
        # Lightning logs in float32: further digits would be noise.
        if cells := {name: f"{float(value):.7g}" for name, value in metrics.items() if name != "epoch"}:
            self._rows.setdefault(step or 0, {}).update(cells)
            write_rows(self._path, self._rows)
