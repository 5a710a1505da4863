"""Group runs by what differs in their configs, and give means and 95% intervals over seeds.

Each group is also set against the first, paired by seed and task.
"""

import argparse
import sys
from pathlib import Path


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="craft compare", description=__doc__)
    parser.add_argument("runs", type=Path, nargs="+", metavar="RUN", help="a run folder, or a folder of them")
    parser.add_argument(
        "--metric",
        action="append",
        metavar="NAME",
        help="a column of metrics.csv; may be repeated (default: the runs' headline figure, and val/success)",
    )
    parser.add_argument(
        "--step", type=int, metavar="N", help="compare at this step (default: the end of finished runs)"
    )
    parser.add_argument(
        "--format", choices=["table", "markdown", "csv"], default="table", help="how to print the table"
    )
    parser.add_argument("--html", type=Path, metavar="FILE", help="also write a page with overlaid curves")
    options = parser.parse_intermixed_args(arguments)

    from craft.report import tables
    from craft.report.comparison import compare
    from craft.report.pages import write_comparison
    from craft.report.runs import find_runs

    comparison = compare(find_runs(options.runs), options.metric or [], options.step)
    if options.html:
        write_comparison(comparison, options.html)
    if options.format == "table":
        tables.print_table(comparison)
    elif options.format == "markdown":
        print(tables.as_markdown(comparison), end="")
    else:
        print(tables.as_csv(comparison), end="")
        for note in tables.csv_notes(comparison):
            print(note, file=sys.stderr)
