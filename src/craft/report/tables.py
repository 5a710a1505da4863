"""A comparison as a table. Labels come from configs, so each format keeps them as text."""

import csv
import io
import math
import re

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from craft.report.comparison import Comparison, Estimate, estimate

CAPTION = "Mean ± half the 95% t-interval over seeds. One seed has no interval."


def cells(comparison: Comparison) -> list[list[str]]:
    """The header, then a row for each variant."""
    rows = [["runs", "seeds", *(column.title for column in comparison.columns)]]
    for variant in comparison.variants:
        seeds = len(variant.runs)
        estimates = [estimate(variant.runs, column.metric, column.step) for column in comparison.columns]
        rows.append([variant.label, str(seeds), *(_cell(value, seeds) for value in estimates)])
    return rows


def print_table(comparison: Comparison) -> None:
    header, *rows = ([Text(_printable(cell)) for cell in row] for row in cells(comparison))
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for title in header:
        table.add_column(title, overflow="fold")
    for row in rows:
        table.add_row(*row)
    console = Console()
    if not console.is_terminal:
        console.width = 1000  # a file or a pipe has no edge to fold at
    console.print(table)
    for note in (CAPTION, *comparison.notes):
        console.print(Text(_printable(note), style="dim" if note == CAPTION else "yellow"), soft_wrap=True)


def as_markdown(comparison: Comparison) -> str:
    header, *rows = ([_escape_markdown(cell) for cell in row] for row in cells(comparison))
    rule = ["---", *["--:"] * (len(header) - 1)]
    table = "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])
    return "\n\n".join([table, CAPTION, *map(_escape_markdown, comparison.notes)]) + "\n"


def as_csv(comparison: Comparison) -> str:
    """One row for each variant, metric and step, with numbers in full."""
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["runs", "metric", "step", "seeds", "mean", "low", "high"])
    for variant in comparison.variants:
        for column in comparison.columns:
            step = variant.runs[0].planned_steps if column.step is None else column.step
            value = estimate(variant.runs, column.metric, step)
            mean, margin = value.mean, value.margin
            interval = (None, None) if mean is None or margin is None else (mean - margin, mean + margin)
            writer.writerow(
                [_inert(variant.label), _inert(column.metric), step, value.seeds, mean, *interval]
            )
    return stream.getvalue()


def _cell(value: Estimate, seeds: int) -> str:
    if value.mean is None:
        return "no value"
    size = max(abs(value.mean), value.margin or 0.0)
    digits = max(0, 2 - math.floor(math.log10(size))) if size else 3
    form = f".{digits}f" if digits <= 6 else ".2e"
    text = f"{value.mean:{form}}" + ("" if value.margin is None else f" ± {value.margin:{form}}")
    return text if value.seeds == seeds else f"{text} ({value.seeds} of {seeds} seeds)"


def _printable(text: str) -> str:
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _escape_markdown(text: str) -> str:
    # An underscore inside a word is no emphasis, and keys are full of them.
    return re.sub(
        r"[\\`*\[\]<>|&~$@]|:(?=//)|(?<=www)\.|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", _printable(text)
    )


def _inert(text: str) -> str:
    """Spreadsheets run a cell that starts like a formula."""
    text = _printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
