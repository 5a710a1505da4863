"""Reading metrics.csv, also after a spreadsheet has saved it."""

import re
from pathlib import Path

from craft.errors import CraftError
from craft.files.grids import open_delimited
from craft.files.text import read_text

Series = dict[int, float]
"""Step to value, in step order. Steps that did not log the metric are absent; values may be NaN."""

MAX_CHARACTERS = 100_000_000
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE)


def read_metrics(path: Path) -> dict[str, Series]:
    """Every metric that has a value, by its name: in lower case, unless case alone tells two apart."""
    read_text(path, MAX_CHARACTERS)  # Refuses what is too large to hold.
    table = open_delimited(path, ["step"])
    names = _names(*next(table.grid))
    rows = [(where, [cell.strip() for cell in row]) for where, row in table.grid if "".join(row).strip()]
    cells = [(name, cell) for _, row in rows for name, cell in zip(names, row, strict=False) if cell]
    # A column without a single digit holds somebody's remarks.
    numeric = {name for name, cell in cells if _NUMBER.fullmatch(cell) or re.search(r"\d", cell)}
    # With both marks in one file, one of them groups thousands, and 1,234 could be either.
    decimal_comma = table.delimiter != "," and not any("." in cell for name, cell in cells if name in numeric)
    by_step: dict[int, dict[str, float]] = {}
    for where, row in rows:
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


def _names(where: str, header: list[str]) -> list[str]:
    """A data set may have the task types NQ and nq."""
    written = [cell.strip() for cell in header]
    lower = [name.lower() for name in written]
    names = [name if lower.count(name.lower()) > 1 else name.lower() for name in written]
    if repeated := [name for name in names if name and names.count(name) > 1]:
        raise CraftError(f"{where}: two columns are named {repeated[0]}.")
    return names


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
