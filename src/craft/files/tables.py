"""Rows from parquet, JSON, JSON Lines and delimited text, each with its place in the file."""

import csv
import json
import math
import re
import unicodedata
from collections.abc import Collection, Iterator
from decimal import Decimal
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

from craft.errors import CraftError
from craft.files.text import open_text

Row = tuple[str, dict[str, Any]]
"""Where the row is, for messages, and its values under lower-case names."""

MAX_CHARACTERS = 1 << 28
"""For one line, and for a JSON document, which is read whole."""

_DECODER = json.JSONDecoder(parse_float=Decimal)  # An answer of 3.10 must not become 3.1.
_BLANK = " \t\n\r\xa0\ufeff\x1a"
_BETWEEN_VALUES = re.compile(f"[{_BLANK},]*")
_HEADER_LINES = 20


def read_rows(path: Path, names: Collection[str], optional: Collection[str] = ()) -> Iterator[Row]:
    """Every row. A header is the line that has one of `names`. Parquet yields only the columns named."""
    empty = True
    for row in _parquet(path, {*names, *optional}) if _is_parquet(path) else _text(path, names):
        empty = False
        yield row
    if empty:
        raise CraftError(f"{path} has no rows.")


def as_text(value: Any, what: str, where: str) -> str:
    """A string or a number as trimmed text that any library accepts. A missing value is empty."""
    if isinstance(value, str):
        # Accents saved apart from their letters, or NUL padding, would match no answer and no query.
        return unicodedata.normalize("NFC", value.encode(errors="replace").decode()).strip("\0").strip()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if type(value) not in (int, float, Decimal) or not -1e100 < value < 1e100:
        raise CraftError(f"{where}: the {what} is {value!r:.60}. Write it as text, in quotes.")
    return str(int(value)) if value == int(value) else str(value)


def _name(column: str) -> str:
    return column.strip(_BLANK).lower().replace(" ", "_").replace("-", "_")


def _named(values: dict[str, Any], where: str) -> Row:
    named = {_name(key): value for key, value in values.items()}
    if len(named) < len(values):
        raise CraftError(f"{where}: two of the names {', '.join(values)} differ only in case or spacing.")
    return where, named


def _is_parquet(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            magic = stream.read(4)
    except OSError as error:
        raise CraftError(f"Cannot read {path}: {error.strerror or error}") from error
    if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        raise CraftError(f"{path} is a workbook or a zip archive. Save it as CSV, or unpack it.")
    return magic == b"PAR1" or path.suffix.lower() == ".parquet"


def _parquet(path: Path, wanted: Collection[str]) -> Iterator[Row]:
    import pyarrow
    from pyarrow.parquet import ParquetFile

    try:
        with ParquetFile(path) as table:
            columns = [column for column in table.schema_arrow.names if _name(column) in wanted] or None
            batches = table.iter_batches(4096, columns=columns)
            for number, values in enumerate(chain.from_iterable(b.to_pylist() for b in batches), 1):
                yield _named(values, f"{path}, row {number}")
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise CraftError(f"{path} is not a whole parquet file: {error}") from error


def _lines(path: Path, stream: IO[str]) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(iter(lambda: stream.readline(MAX_CHARACTERS), ""), 1):
        if len(line) == MAX_CHARACTERS:
            raise CraftError(f"{path}, line {number}: over {MAX_CHARACTERS:,} characters. Use JSON Lines.")
        yield number, line.lstrip("\ufeff")


def _text(path: Path, names: Collection[str]) -> Iterator[Row]:
    with open_text(path) as stream:
        lines = _lines(path, stream)
        start, first = next(((n, line) for n, line in lines if line.strip(_BLANK)), (0, ""))
        opening = first.strip(_BLANK)
        if not opening:
            return
        lines = chain([(start, first)], lines)
        if opening[0] not in "[{" and ".json" not in path.name.lower():
            yield from _delimited(path, lines, names)
            return
        if opening[0] == "{" and (opening[-1] == "}" or (opening != "{" and ".jsonl" in path.name.lower())):
            values = chain.from_iterable(_json_values(path, *line) for line in lines)
        else:
            rest = stream.read(MAX_CHARACTERS)
            if len(rest) == MAX_CHARACTERS:
                raise CraftError(f"{path} has over {MAX_CHARACTERS:,} characters. Use JSON Lines.")
            values = chain(_json_values(path, start, first + rest))
        for where, value in values:
            yield from _objects(value, where, names)


def _json_values(path: Path, line: int, text: str) -> Iterator[tuple[str, Any]]:
    """The values that follow one another in `text`, or those of its array, each with its own line."""
    first_line, text = line, text.rstrip(_BLANK)
    position, counted, in_array = 0, 0, False
    while (position := _skip(text, position)) < len(text):
        line, counted = line + text.count("\n", counted, position), position
        if text[position] == ("]" if in_array else "["):
            position, in_array = position + 1, not in_array
            continue
        try:
            value, position = _DECODER.raw_decode(text, position)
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
    row = _named(value, where)
    if row[1].keys().isdisjoint(names):
        lists = [v for v in value.values() if isinstance(v, list) and v and isinstance(v[0], dict)]
        if len(lists) == 1:
            for number, item in enumerate(lists[0], 1):
                yield from _objects(item, f"{where}, item {number}", names)
            return
    yield row


def _header(path: Path, head: list[tuple[int, str]], names: Collection[str]) -> tuple[int, str]:
    """The header's position in `head`, and its delimiter. Titles and notes may stand above it."""
    for position, (_, line) in enumerate(head):
        splits = {d: next(csv.reader([line[:10_000]], delimiter=d, skipinitialspace=True)) for d in ",;\t|"}
        fitting = [d for d, cells in splits.items() if any(_name(cell) in names for cell in cells)]
        if fitting:
            return position, max(fitting, key=lambda d: len(splits[d]))
    raise CraftError(f"{path}, line {head[0][0]}: expected a header with a column named {next(iter(names))}.")


def _delimited(path: Path, lines: Iterator[tuple[int, str]], names: Collection[str]) -> Iterator[Row]:
    head = list(islice(lines, _HEADER_LINES))
    position, delimiter = _header(path, head, names)
    start = head[position][0]
    body = (line.rstrip("\x1a") for _, line in chain(head[position:], lines))
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True, strict=True)
    where = f"{path}, line {start}"
    try:
        header = [_name(cell) for cell in next(reader)]
        if repeated := [name for name in header if name and header.count(name) > 1]:
            raise CraftError(f"{where}: two columns are named {repeated[0]}.")
        for number, line in head[:position]:
            filled = [cell for cell in next(csv.reader([line[:10_000]], delimiter=delimiter)) if cell.strip()]
            if len(filled) >= max(2, sum(map(bool, header))):
                raise CraftError(f"{path}, line {number}: this looks like a row, but is above the header.")
        width = max(column for column, name in enumerate(header, 1) if name)
        while True:
            where = f"{path}, line {start + reader.line_num}"
            if (cells := next(reader, None)) is None:
                return
            if any(cell.strip(_BLANK) for cell in cells[width:]):
                raise CraftError(
                    f"{where}: {len(cells)} cells under {width} columns. "
                    f"Put quotes round text that contains {delimiter!r}."
                )
            if any(cell.strip(_BLANK) for cell in cells) and list(map(_name, cells)) != header:
                yield where, dict(zip(header, cells, strict=False))
    except csv.Error as error:
        raise CraftError(f"{where}: {error}. Check the quotes in this row.") from error
