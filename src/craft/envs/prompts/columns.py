"""One type for each column, over all the files of both splits."""

import logging
import re
from collections.abc import Callable, Sequence
from typing import Any

from craft.envs.prompts.sources import StoredRow, without_nulls
from craft.errors import CraftError, printable
from craft.files.literals import structure

log = logging.getLogger(__name__)

# What pandas, which reads tables for `datasets`, takes for a missing value.
_MISSING = {"", "NA", "N/A", "n/a", "<NA>", "#NA", "#N/A", "#N/A N/A", "NULL", "null", "None"}
_MISSING |= {f"{sign}{word}" for sign in ("", "-") for word in ("nan", "NaN", "1.#IND", "1.#QNAN")}
_WHOLE = re.compile(r"\s*[-+]?\d{1,99}\s*", re.ASCII)
_FRACTION = re.compile(r"\s*[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)\s*", re.ASCII | re.IGNORECASE)
_TRUTH = re.compile("true|false", re.IGNORECASE)
_SCALARS: list[tuple[re.Pattern[str], Callable[[str], Any]]] = [
    (_WHOLE, int),
    (_FRACTION, float),
    (_TRUTH, lambda cell: cell.lower() == "true"),
]
_TYPE_NAMES = {str: "text", int: "a number", float: "a number", bool: "true or false"}


def type_column(name: str, rows: Sequence[StoredRow], as_datasets: bool) -> None:
    """In place, for rows that all have the column."""
    cells = [row for row in rows if row.storage == "cells"]
    others = [row for row in rows if row.storage != "cells" and row.values[name] is not None]
    types = {_type_name(row.values[name]) for row in others}
    if as_datasets and types != {"text"}:
        _set(name, cells, _as_datasets_reads([row.values[name] for row in cells]))
    elif types and types <= {"a number", "true or false"}:  # The other files say what the cells mean.
        _set(name, cells, _scalars([row.values[name] or None for row in cells]))
    if "text" not in types and (types or not as_datasets):
        _set(name, cells, _structures(name, cells))

    for row in rows:
        if row.storage == "parquet" and not as_datasets:
            row.values[name] = without_nulls(row.values[name])
    if as_datasets and {type(row.values[name]) for row in rows} - {type(None)} == {int, float}:
        _set(name, rows, [None if row.values[name] is None else float(row.values[name]) for row in rows])
    _check_one_type(name, rows)


def _set(name: str, rows: Sequence[StoredRow], values: Sequence[Any] | None) -> None:
    for row, value in zip(rows, values, strict=True) if values else ():
        row.values[name] = value


def _type_name(value: Any) -> str:
    return _TYPE_NAMES.get(type(value), f"a {type(value).__name__}")


def _scalars(cells: Sequence[str | None]) -> list[Any] | None:
    """Numbers or truth values, if every cell is one."""
    for pattern, convert in _SCALARS:
        if all(cell is None or pattern.fullmatch(cell) for cell in cells):
            return [None if cell is None else convert(cell) for cell in cells]
    return None


def _as_datasets_reads(cells: Sequence[str]) -> list[Any]:
    present = [None if cell in _MISSING else cell for cell in cells]
    values = _scalars(present) or present
    return [float(value) if type(value) is int else value for value in values] if None in values else values


def _structures(name: str, rows: Sequence[StoredRow]) -> list[Any] | None:
    """Lists, or dicts, if every cell that is filled spells one. [0, 1] beside [0, 1) is text."""
    values = [
        (structure(cell, row.where) if cell.strip() else None) if isinstance(cell, str) else cell
        for row in rows
        for cell in [row.values[name]]
    ]
    first_of = {type(value): row for row, value in reversed(list(zip(rows, values, strict=True)))}
    first_of.pop(type(None), None)
    if not (spelt := first_of.keys() & {list, dict}):
        return None
    if len(first_of) == 1:
        return values
    kind = list if list in spelt else dict
    odd = next(row for other, row in first_of.items() if other is not kind)
    message = f"The column {name} stays text in every row, because {odd.where} is not a {kind.__name__}."
    log.warning("%s", printable(message))
    return None


def _check_one_type(name: str, rows: Sequence[StoredRow]) -> None:
    """Values that the user wrote with several types stay so. A format must not be the cause."""
    filled = [row for row in rows if row.values[name] is not None]
    first_of = {_type_name(row.values[name]): row for row in reversed(filled)}
    if len(first_of) < 2:
        return
    found = " and ".join(f"{kind} in {row.where}" for kind, row in first_of.items())
    written = {_type_name(row.values[name]) for row in filled if row.storage != "cells"}
    if first_of.keys() - written:
        raise CraftError(f"The column {name} is {found}. Give it one type, or save the files in one format.")
    log.warning(
        "%s",
        printable(
            f"The column {name} is {found}. Reward functions get each value with the type that it has."
        ),
    )
