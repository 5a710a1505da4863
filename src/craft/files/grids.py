"""Rows under a header: delimited text and Excel workbooks. Cells are text, but for a workbook's dates."""

import csv
import re
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain, islice, tee, zip_longest
from pathlib import Path
from typing import Any

from craft.errors import CraftError
from craft.files.text import BLANK, MAX_CHARACTERS, numbered_lines

Row = tuple[str, dict[str, Any]]
"""Where the row is, for messages, and its values by name."""
_Cells = tuple[str, list[Any]]

MAX_WORKBOOK_BYTES = 1 << 30
"""Unpacked."""

_HEADER_LINES = 20
_QUOTED = re.compile(r' *"(?:[^"]++|"")*+"')


@dataclass(frozen=True)
class Delimited:
    delimiter: str
    above: list[_Cells]
    grid: Iterator[_Cells]
    """The header and all below it."""


def column_name(column: str) -> str:
    """The form in which names are compared."""
    return column.strip(BLANK).lower().replace(" ", "_").replace("-", "_")


def _filled(cells: Iterable[Any]) -> int:
    return sum(bool(str(cell).strip(BLANK)) for cell in cells)


def _header(candidates: list[list[Any]], names: Collection[str]) -> int | None:
    """The first that has one of `names`. Alone in its row, such a word may be a title instead."""
    fitting = [n for n, cells in enumerate(candidates) if any(column_name(str(c)) in names for c in cells)]
    return min(fitting, key=lambda n: _filled(candidates[n]) < 2, default=None)


def _rows(above: Iterable[_Cells], grid: Iterator[_Cells], advice: str) -> Iterator[Row]:
    """`grid` begins with the header. Columns without a name, such as pandas' index, are left out."""
    where, cells = next(grid)
    header = [str(cell).strip(BLANK) for cell in cells]
    folded = list(map(column_name, header))
    if repeated := [name for name in folded if name and folded.count(name) > 1]:
        raise CraftError(f"{where}: two columns are named {repeated[0]}.")
    for where, cells in above:
        if _filled(cells) >= max(2, _filled(header)):
            raise CraftError(
                f"{where}: this looks like a row, but is above the header. Move it below the header, or "
                "delete it."
            )
    width = max((column for column, name in enumerate(header, 1) if name), default=0)
    for where, cells in grid:
        if _filled(cells[width:]):
            raise CraftError(f"{where}: {len(cells)} cells under {width} columns. {advice}")
        if _filled(cells) and not _repeats(cells, folded[:width]):
            yield where, {name: cell for name, cell in zip_longest(header, cells, fillvalue="") if name}


def _repeats(cells: list[Any], folded: list[str]) -> bool:
    """Files that were joined have their header again."""
    return len(cells) >= len(folded) and all(
        column_name(str(cell)) == name for cell, name in zip(cells, folded, strict=False)
    )


def delimited_rows(path: Path, names: Collection[str], indented: Collection[str] = ()) -> Iterator[Row]:
    table = open_delimited(path, names, indented)
    yield from _rows(table.above, table.grid, f"Put quotes round text that contains {table.delimiter!r}.")


def open_delimited(path: Path, names: Collection[str], indented: Collection[str] = ()) -> Delimited:
    """The header is the first line that has one of `names`, and the delimiter is the one that shows it.

    Sniffers judge by the rows, and so take a title for the header, or split prompts at their semicolons.
    Spaces after a delimiter are skipped, except in the columns `indented` of a header that has none.
    """

    def split(line: str, delimiter: str) -> list[str]:
        return next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True))

    def body() -> Iterator[str]:
        return (line.rstrip("\x1a") for number, line in numbered_lines(path) if number >= start)

    head = list(islice(((n, line) for n, line in numbered_lines(path) if line.strip(BLANK)), _HEADER_LINES))
    marks = "\t,;|" if ".tsv" in path.name.lower() else ",;\t|"
    options = [(n, d) for n, line in head for d in sorted(marks, key=lambda d: -len(split(line, d)))]
    chosen = _header([split(dict(head)[n], d) for n, d in options], names)
    if chosen is None:
        first = head[0][0] if head else 1
        raise CraftError(f"{path}, line {first}: expected a header with a column named {next(iter(names))}.")
    start, delimiter = options[chosen]
    above = [(f"{path}, line {n}", split(line, delimiter)) for n, line in head if n < start]
    quoting = not (delimiter == "\t" and _quotes_nothing(body()))
    header = dict(head)[start]
    spaced = header.startswith(" ") or f"{delimiter} " in header
    kept = [n for n, name in enumerate(split(header, delimiter)) if column_name(name) in indented]
    return Delimited(
        delimiter, above, _cells(path, body(), start, delimiter, quoting, [] if spaced else kept)
    )


def _quotes_nothing(lines: Iterator[str]) -> bool:
    """Whether each line is a whole row, and some cell opens a quote that does not enclose it."""
    tabs, stray = next(lines).rstrip(BLANK).count("\t"), False
    for line in lines:
        if not tabs or (line.strip(BLANK) and not line.rstrip(BLANK).count("\t") <= tabs <= line.count("\t")):
            return False
        if not stray and '"' in line:
            cells = line.rstrip("\n").split("\t")
            stray = any(cell.lstrip(" ").startswith('"') and not _QUOTED.fullmatch(cell) for cell in cells)
    return stray


def _cells(
    path: Path, lines: Iterator[str], start: int, delimiter: str, quoting: bool, indented: list[int]
) -> Iterator[_Cells]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_CHARACTERS))
    dialect: dict[str, Any] = {"delimiter": delimiter, "quotechar": '"' if quoting else None}
    lines, again = tee(lines) if indented else (lines, iter(()))
    reader, read = csv.reader(lines, skipinitialspace=True, strict=True, **dialect), 0
    where = f"{path}, line {start}"
    try:
        for cells in reader:
            if indented:
                spaced = next(csv.reader(list(islice(again, reader.line_num - read)), **dialect))
                read = reader.line_num
                for column in indented:
                    if column < len(cells) == len(spaced) and spaced[column].lstrip(" ") == cells[column]:
                        cells[column] = spaced[column]
            yield where, cells
            where = f"{path}, line {start + reader.line_num}"
    except csv.Error as error:
        raise CraftError(f"{where}: {error}. Check the quotes in this row.") from error


def workbook_rows(path: Path, names: Collection[str]) -> Iterator[Row]:
    """From the one visible sheet that has a header."""
    import openpyxl  # Unlike faster readers, it tells a cell shown as 7% from one shown as 0.07.

    try:
        with path.open("rb") as stream:
            if sum(part.file_size for part in zipfile.ZipFile(stream).infolist()) > MAX_WORKBOOK_BYTES:
                raise CraftError(f"{path} unpacks to over {MAX_WORKBOOK_BYTES:,} bytes. Save it as CSV.")
            with warnings.catch_warnings(action="ignore"):  # About styles and extensions.
                book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            with closing(book):
                yield from _table(path, book.worksheets, names)
    except CraftError:
        raise
    except Exception as error:  # openpyxl passes on whatever a damaged part raises.
        raise CraftError(
            f"{path} is not a whole Excel workbook ({error}). Save it as CSV, or unpack it."
        ) from error


def _table(path: Path, sheets: list[Any], names: Collection[str]) -> Iterator[Row]:
    tables = {}
    for sheet in sheets:
        grid = _sheet(f"{path}, sheet {sheet.title}", sheet)
        head = list(islice(grid, _HEADER_LINES)) if sheet.sheet_state == "visible" else []
        if (top := _header([cells for _, cells in head], names)) is not None:
            tables[sheet.title] = head[:top], chain(head[top:], grid)
    if not tables:
        raise CraftError(f"{path}: no sheet has a header with a column named {next(iter(names))}.")
    if len(tables) > 1:
        raise CraftError(
            f"{path}: the sheets {', '.join(tables)} all have the columns that are needed. Save each as a "
            "file of its own."
        )
    for where, row in _rows(*tables.popitem()[1], "Give each column a name."):
        if failed := [name for name, cell in row.items() if isinstance(cell, _Failed)]:
            raise CraftError(f"{where}: the formula under {failed[0]} gives {row[failed[0]]}.")
        yield where, row


class _Failed(str):
    """A formula's error, such as #N/A."""


def _sheet(place: str, sheet: Any) -> Iterator[_Cells]:
    sheet.reset_dimensions()  # Some writers state too few rows.
    for number, row in enumerate(sheet.iter_rows(), 1):
        if _filled(cells := list(map(_shown, row))):
            yield f"{place}, row {number}", cells


def _shown(cell: Any) -> Any:
    value = cell.value
    if cell.data_type == "e":
        return _Failed(value)
    if value is None or isinstance(value, bool):
        return "" if value is None else str(value)
    if isinstance(value, int | float):
        percent = "%" * ("%" in cell.number_format)
        number = value * 100 if percent else value
        return f"{Decimal(number if isinstance(number, int) else f'{number:.15g}'):f}{percent}"
    return value.replace("_x000D_", "").replace("\r\n", "\n") if isinstance(value, str) else value
