"""Reading metrics.csv, also after a spreadsheet has saved it."""

import csv
import io
import re
from pathlib import Path

from craft.errors import CraftError
from craft.files.text import open_text

Series = dict[int, float]
"""Step to value, in step order. Steps that did not log the metric are absent; values may be NaN."""

MAX_CHARACTERS = 100_000_000
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_Row = tuple[int, list[str]]


def read_metrics(path: Path) -> dict[str, Series]:
    """Every metric that has a value, by its name: in lower case, unless case alone tells two apart."""
    delimiter, names, rows = _read_table(path)
    cells = [(name, cell) for _, row in rows for name, cell in zip(names, row, strict=False) if cell]
    # A column without a single digit holds somebody's remarks.
    numeric = {name for name, cell in cells if _NUMBER.fullmatch(cell) or re.search(r"\d", cell)}
    # With both marks in one file, one of them groups thousands, and 1,234 could be either.
    decimal_comma = delimiter != "," and not any("." in cell for name, cell in cells if name in numeric)
    by_step: dict[int, dict[str, float]] = {}
    for line, row in rows:
        where = f"{path}, line {line}"
        if any(row[len(names) :]) or any(cell and not name for name, cell in zip(names, row, strict=False)):
            raise CraftError(f"{where}: a value has no column name above it.")
        if len(row) <= max(index for index, name in enumerate(names) if name):
            raise CraftError(
                f"{where}: the row has {len(row)} cells for {len(names)} columns. Is it cut off?"
            )
        values = {
            name: _number(cell, decimal_comma, f"{where}, column {name}")
            for name, cell in zip(names, row, strict=False)
            if cell and name in numeric
        }
        step = values.pop("step", -1.0)
        if step < 0 or not step.is_integer():
            raise CraftError(f"{where}: step must be a whole number from 0 up.")
        if int(step) in by_step:
            raise CraftError(f"{where}: step {int(step)} has a row already. Keep one of the two.")
        by_step[int(step)] = values
    metrics: dict[str, Series] = {}
    for number in sorted(by_step):
        for name, value in by_step[number].items():
            metrics.setdefault(name, {})[number] = value
    return metrics


def _read_table(path: Path) -> tuple[str, list[str], list[_Row]]:
    """The header is the first row that names `step`; the delimiter is the one that reveals it."""
    with open_text(path) as stream:
        text = stream.read(MAX_CHARACTERS + 1)
    if len(text) > MAX_CHARACTERS:
        raise CraftError(f"{path} is over the limit of {MAX_CHARACTERS:,} characters.")
    for delimiter in ",;\t":
        rows = _split(text, delimiter, path)
        for index, (line, row) in enumerate(rows):
            names = [cell.lower() for cell in row]
            if "step" not in names:
                continue
            # A data set may have the task types NQ and nq.
            names = [cell if names.count(name) > 1 else name for name, cell in zip(names, row, strict=True)]
            if repeated := [name for name in names if name and names.count(name) > 1]:
                raise CraftError(f"{path}, line {line}: two columns are named {repeated[0]}.")
            return delimiter, names, rows[index + 1 :]
    raise CraftError(f"{path} has no header with a `step` column, between commas, semicolons or tabs.")


def _split(text: str, delimiter: str, path: Path) -> list[_Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise CraftError(f"{path}, line {reader.line_num}: {error}.") from error
    return [(line, row) for line, row in rows if any(row)]


def _number(cell: str, decimal_comma: bool, where: str) -> float:
    text = cell.removesuffix("%").strip().replace("\N{MINUS SIGN}", "-")
    if decimal_comma:
        text = text.replace(",", ".")
    if not _NUMBER.fullmatch(text):
        raise CraftError(
            f"{where}: cannot read {cell[:40]!r} as a number. "
            "Use one decimal mark throughout, no thousands separator, and an empty cell for no value."
        )
    return float(text) / (100 if cell.endswith("%") else 1)
