"""A comparison as a table. Labels come from configs, so each format keeps them as text."""

import csv
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from craft.report.comparison import Comparison, Estimate, estimate


@dataclass(frozen=True)
class Cells:
    rows: Sequence[Sequence[str]]
    """The header comes first."""
    caption: str


def cells(comparison: Comparison) -> list[Cells]:
    """Each variant's figures, and then how they differ from the first's."""
    rows = [["runs", "seeds", *(column.title for column in comparison.columns)]]
    for variant in comparison.variants:
        seeds = len(variant.runs)
        estimates = [estimate(variant.runs, column.metric, column.step) for column in comparison.columns]
        rows.append([variant.label, str(seeds), *(_cell(value, seeds) for value in estimates)])
    means = Cells(rows, "Mean ± half the 95% t-interval over seeds. One seed has no interval.")
    if not comparison.differences:
        return [means]
    header = [f"against {comparison.variants[0].label}", "metric", "paired by", "difference", "verdict"]
    rows = [
        [variant.label, column.title, gap.pairing, _interval(gap.mean, gap.margin, "+"), gap.verdict]
        for variant, column, gap in comparison.differences
    ]
    return [means, Cells([header, *rows], "Difference ± half its 95% interval, over what it is paired by.")]


def print_table(comparison: Comparison) -> None:
    console = Console()
    if not console.is_terminal:
        console.width = 1000  # a file or a pipe has no edge to fold at
    for index, part in enumerate(cells(comparison)):
        header, *rows = ([Text(_printable(cell)) for cell in row] for row in part.rows)
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
        for title in header:
            table.add_column(title, overflow="fold")
        for row in rows:
            table.add_row(*row)
        console.line(min(index, 1))
        console.print(table)
        console.print(Text(part.caption, style="dim"), soft_wrap=True)
    for note in comparison.notes:
        console.print(Text(_printable(note), style="yellow"), soft_wrap=True)


def as_markdown(comparison: Comparison) -> str:
    blocks = []
    for part in cells(comparison):
        header, *rows = ([_escape_markdown(cell) for cell in row] for row in part.rows)
        rule = ["---", *["--:"] * (len(header) - 1)]
        blocks += ["\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows]), part.caption]
    return "\n\n".join([*blocks, *map(_escape_markdown, comparison.notes)]) + "\n"


def csv_notes(comparison: Comparison) -> list[str]:
    """What the CSV has no columns for."""
    gaps = [
        f"{label} {header[0]}, {metric}: {gap} ({pairing}), {verdict}."
        for header, *rows in (part.rows for part in cells(comparison)[1:])
        for label, metric, pairing, gap, verdict in rows
    ]
    return [_printable(line) for line in (*gaps, *comparison.notes)]


def as_csv(comparison: Comparison) -> str:
    """One row for each variant, metric and step, with numbers in full."""
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["runs", "metric", "step", "seeds", "mean", "low", "high"])
    for variant in comparison.variants:
        for column in comparison.columns:
            step = max(run.final_step for run in variant.runs) if column.step is None else column.step
            value = estimate(variant.runs, column.metric, column.step)
            mean, margin = value.mean, value.margin
            interval = (None, None) if mean is None or margin is None else (mean - margin, mean + margin)
            writer.writerow(
                [_inert(variant.label), _inert(column.metric), step, value.seeds, mean, *interval]
            )
    return stream.getvalue()


def _cell(value: Estimate, seeds: int) -> str:
    text = _interval(value.mean, value.margin)
    return text if value.seeds in (0, seeds) else f"{text} ({value.seeds} of {seeds} seeds)"


def _interval(mean: float | None, margin: float | None, sign: str = "") -> str:
    if mean is None:
        return "no value"
    size = max(abs(mean), margin or 0.0)
    digits = max(0, 2 - math.floor(math.log10(size))) if size else 3
    form = f".{digits}f" if digits <= 6 else ".2e"
    return f"{mean:{sign}{form}}" + ("" if margin is None else f" ± {margin:{form}}")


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
