"""Write a run's curves and rollouts as one HTML file."""

import argparse
from pathlib import Path


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="craft report", description=__doc__)
    parser.add_argument("run", type=Path, metavar="RUN", help="a run folder, finished or not")
    parser.add_argument("--out", type=Path, metavar="FILE", help="where to write (default: RUN/report.html)")
    options = parser.parse_args(arguments)

    from craft.report.pages import write_report

    print(write_report(options.run, options.out))
