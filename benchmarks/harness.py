"""Runs the sides of a comparison in turn, each time in a new process with its own peak memory."""

import csv
import multiprocessing
import resource
import statistics
import sys
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from tempfile import TemporaryDirectory
from unittest import mock

Figures = dict[str, float]

_ONLY_TRAINING = [
    "evaluation.with_skills=false",
    *(f"callbacks.{name}=null" for name in ("checkpoints", "records", "progress", "report")),
]


def _measured(side: Callable[[], Figures]) -> Figures:
    from craft.commands.console import quiet_libraries

    quiet_libraries()
    figures = side()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return figures | {"peak_mb": peak / (2**20 if sys.platform == "darwin" else 2**10)}


def in_turn(sides: Mapping[str, Callable[[], Figures]], repeats: int) -> dict[str, Figures]:
    """Each side's median of each figure. A side returns its own `seconds`, so that loading is not timed."""
    runs: dict[str, list[Figures]] = {name: [] for name in sides}
    for _ in range(repeats):
        for name, side in sides.items():
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                runs[name].append(pool.submit(_measured, side).result())
    medians = {}
    for name, results in runs.items():
        medians[name] = {key: statistics.median(run[key] for run in results) for key in results[0]}
        each = " ".join(f"{run['seconds']:.2f}" for run in results)
        seconds, peak = medians[name]["seconds"], medians[name]["peak_mb"]
        print(f"{name:<24} median {seconds:7.2f} s ({each})   peak {peak:.0f} MB")
    return medians


def train_steps(*overrides: str) -> list[Figures]:
    """A real run's rows of metrics.csv, with no evaluation."""
    from craft.config import compose
    from craft.config.settings import Settings
    from craft.training import train

    with TemporaryDirectory() as folder, mock.patch.object(Settings, "evaluates_after", return_value=False):
        module = train(compose([*overrides, *_ONLY_TRAINING, f"run_dir={folder}"]), {})
        with module.run.metrics.open() as stream:
            return [
                {name: float(cell) for name, cell in row.items() if cell} for row in csv.DictReader(stream)
            ]
