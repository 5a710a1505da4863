"""Rows from parquet, JSON, JSON Lines, delimited text and workbooks, each with its place in the file."""

import json
import math
import re
import reprlib
import unicodedata
from collections.abc import Callable, Collection, Iterator
from decimal import Decimal
from itertools import chain
from pathlib import Path
from typing import Any

from craft.errors import CraftError
from craft.files.grids import Row, column_name, delimited_rows, workbook_rows
from craft.files.literals import structure
from craft.files.text import BLANK, MAX_CHARACTERS, numbered_lines, read_text

__all__ = ["Row", "as_messages", "as_text", "column_name", "file_kind", "read_rows", "read_whole_rows"]

_BETWEEN_VALUES = re.compile(f"[{BLANK},]*")
_BEGINS_AS_MESSAGES = re.compile(r"""\s*\[\s*\{\s*['"\u2018\u201c](role|content)\b""")


def read_rows(path: Path, names: Collection[str], optional: Collection[str] = ()) -> Iterator[Row]:
    """Every row, under lower-case names. A header is the line that has one of `names`.

    Parquet yields only the columns named. JSON's fractions are Decimals: an answer of 3.10 is not 3.1.
    """
    for where, values in _read(path, file_kind(path), names, {*names, *optional}, Decimal):
        named = {column_name(key): value for key, value in values.items()}
        if len(named) < len(values):
            raise CraftError(f"{where}: two of the names {', '.join(values)} differ only in case or spacing.")
        yield where, named


def read_whole_rows(path: Path, names: Collection[str]) -> Iterator[Row]:
    """Every column under its own name, for a user's code. A table's cells are text, dates too.

    Under `names` they keep their leading spaces, and one that spells chat messages becomes those.
    """
    kind = file_kind(path)
    for where, values in _read(path, kind, names, None, float):
        row = {key.strip(BLANK): value for key, value in values.items()}
        for key, cell in row.items() if kind in ("delimited", "workbook") else ():
            if column_name(key) in names:
                row[key] = as_messages(cell, where) if isinstance(cell, str) else cell
            elif not isinstance(cell, str):
                row[key] = str(cell).removesuffix(" 00:00:00")
        yield where, row


def as_messages(cell: str, where: str) -> list[dict[str, Any]] | str:
    """The list of dicts that `cell` spells. Otherwise `cell` itself."""
    value = structure(cell, where) if "{" in cell else cell
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        return value
    if _BEGINS_AS_MESSAGES.match(cell):
        raise CraftError(f"{where}: cannot read the messages {cell!r:.60}. Write them as JSON.")
    return cell


def as_text(value: Any, what: str, where: str) -> str:
    """A string or a number as trimmed text that any library accepts. A missing value is empty."""
    if isinstance(value, str):
        # Accents saved apart from their letters, or NUL padding, would match no answer and no query.
        return unicodedata.normalize("NFC", value.encode(errors="replace").decode()).strip("\0").strip()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if type(value) not in (int, float, Decimal) or not -1e100 < value < 1e100:
        raise CraftError(f"{where}: the {what} is {reprlib.repr(value):.60}. Write it as text, in quotes.")
    return str(int(value)) if value == int(value) else str(value)


def file_kind(path: Path) -> str:
    """By its contents. Its ending decides only which error a damaged file gets."""
    try:
        with path.open("rb") as stream:
            magic = stream.read(4)
    except OSError as error:
        raise CraftError(f"Cannot read {path}: {error.strerror or error}") from error
    if magic == b"\xd0\xcf\x11\xe0":
        raise CraftError(
            f"{path} is an old or a locked workbook. Save it as CSV, or as .xlsx with no password."
        )
    if magic == b"PK\x03\x04":
        return "workbook"
    if magic == b"PAR1" or path.suffix.lower() == ".parquet":
        return "parquet"
    opening = next(filter(None, (line.strip(BLANK) for _, line in numbered_lines(path))), "")
    if not opening:
        raise CraftError(f"{path} has no rows.")
    ending = Path(path.name.lower().removesuffix(".gz")).suffix
    if opening[0] == "{" and (opening[-1] == "}" or (opening != "{" and ".jsonl" in path.name.lower())):
        return "json lines"
    return "json" if opening[0] in "[{" or ending in (".json", ".jsonl") else "delimited"


def _read(
    path: Path, kind: str, names: Collection[str], wanted: set[str] | None, number: Callable[[str], Any]
) -> Iterator[Row]:
    if kind == "parquet":
        rows = _parquet(path, wanted)
    elif kind.startswith("json"):
        decoder = json.JSONDecoder(parse_float=number)
        texts = numbered_lines(path) if kind == "json lines" else [(1, read_text(path, MAX_CHARACTERS))]
        values = (value for line, text in texts for value in _json_values(path, line, text, decoder))
        rows = (row for where, value in values for row in _objects(value, where, names))
    elif kind == "workbook":
        rows = workbook_rows(path, names)
    else:
        rows = delimited_rows(path, names, indented=names if wanted is None else ())
    try:
        if (first := next(rows, None)) is None:
            raise CraftError(f"{path} has no rows.")
        yield from chain([first], rows)
    except RecursionError:
        raise CraftError(f"{path} is nested too deeply.") from None


def _parquet(path: Path, wanted: set[str] | None) -> Iterator[Row]:
    import pyarrow
    from pyarrow.parquet import ParquetFile

    try:
        with ParquetFile(path) as table:
            columns = [c for c in table.schema_arrow.names if column_name(c).split(".")[0] in (wanted or ())]
            batches = table.iter_batches(4096, columns=columns or None)
            for number, values in enumerate(chain.from_iterable(b.to_pylist() for b in batches), 1):
                yield f"{path}, row {number}", values
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise CraftError(f"{path} is not a whole parquet file: {error}") from error


def _json_values(path: Path, line: int, text: str, decoder: json.JSONDecoder) -> Iterator[tuple[str, Any]]:
    """The values that follow one another in `text`, or those of its array, each with its own line."""
    first_line, text = line, text.rstrip(BLANK)
    position, counted, in_array = 0, 0, False
    while (position := _skip(text, position)) < len(text):
        line, counted = line + text.count("\n", counted, position), position
        if text[position] == ("]" if in_array else "["):
            position, in_array = position + 1, not in_array
            continue
        try:
            value, position = decoder.raw_decode(text, position)
        except json.JSONDecodeError as error:
            raise CraftError(
                f"{path}, line {first_line + error.lineno - 1}: not JSON ({error.msg}: column {error.colno})."
            ) from error
        except (RecursionError, ValueError, ArithmeticError) as error:
            raise CraftError(f"{path}, line {line}: nested too deeply, or a number is too long.") from error
        yield f"{path}, line {line}", value
    if in_array:
        raise CraftError(f"{path}, line {line}: the list has no closing ]. Is the file cut short?")


def _skip(text: str, position: int) -> int:
    gap = _BETWEEN_VALUES.match(text, position)
    return gap.end() if gap else position


def _objects(value: object, where: str, names: Collection[str]) -> Iterator[Row]:
    """The object itself, or the rows of a wrapper such as `{"data": [...]}`."""
    if not isinstance(value, dict):
        raise CraftError(f'{where}: expected an object such as {{"{next(iter(names))}": ...}}.')
    if all(column_name(key) not in names for key in value):
        lists = [v for v in value.values() if isinstance(v, list) and v and isinstance(v[0], dict)]
        if len(lists) == 1 or [] in (value.get("paragraphs"), value.get("qas")):
            # SQuAD's paragraphs take their article's title.
            shared = {"title": value.get("title")} if "paragraphs" in value else {}
            for number, item in enumerate(chain(*lists), 1):
                item = shared | item if isinstance(item, dict) and "context" in item else item
                yield from _objects(item, f"{where}, item {number}", names)
            return
    yield where, value
