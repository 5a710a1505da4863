"""metrics.csv: one row a step. Lightning's CSVLogger splits a step over rows, and starts over on a resume."""

import csv
import io
from collections.abc import Callable, Mapping
from pathlib import Path

from lightning.pytorch.loggers import Logger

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
    """It writes from `open` to the end of training, of which Lightning tells a logger even after a fault."""

    name = version = ""
    save_dir: str | None = None

    def __init__(self, on_end: Callable[[], None]) -> None:
        super().__init__()
        self._on_end = on_end
        self._path: Path | None = None

    def open(self, path: Path, last_step: int) -> None:
        earlier = read_rows(path) if path.exists() else {}
        self._path, self._rows = path, {step: row for step, row in earlier.items() if step <= last_step}
        if earlier:
            write_rows(path, self._rows)

    def rename(self, new_name: Callable[[str], str]) -> None:
        """The columns of the rows so far."""
        for step, row in self._rows.items():
            self._rows[step] = {new_name(name): cell for name, cell in row.items() if cell}
        if self._rows and self._path:
            write_rows(self._path, self._rows)

    def log_hyperparams(self, params: object, *args: object, **kwargs: object) -> None:
        """They are in config.yaml."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        # Lightning logs in float32: further digits would be noise.
        cells = {name: f"{float(value):.7g}" for name, value in metrics.items() if name != "epoch"}
        if cells and self._path:
            self._rows.setdefault(step or 0, {}).update(cells)
            write_rows(self._path, self._rows)

    def finalize(self, status: str) -> None:
        self._path = None
        self._on_end()
