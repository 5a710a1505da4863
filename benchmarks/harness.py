"""Runs the sides of a comparison in turn, each time in a new process with its own peak memory."""

import csv
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from tempfile import TemporaryDirectory
from typing import Any
from unittest import mock

import numpy as np

Figures = dict[str, Any]

GRADIENT_STRIDE = 101
TOLERANCE = 1e-3
_CLOCKS = {"seconds": "", "cpu_seconds": " of CPU", "kernel_seconds": " of it in the kernel"}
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
            print(f"{name}: {runs[name][-1]['seconds']:.2f} s", file=sys.stderr)
    medians = {}
    for name, results in runs.items():
        medians[name] = {key: np.median([run[key] for run in results], axis=0) for key in results[0]}
        print(f"{name:<24} median", end="")
        for key in (key for key in _CLOCKS if key in results[0]):
            each = " ".join(f"{run[key]:.2f}" for run in results)
            print(f" {medians[name][key]:7.2f} s{_CLOCKS[key]} ({each})  ", end="")
        print(f" peak {medians[name]['peak_mb']:.0f} MB")
    return medians


def _now() -> np.ndarray:
    return np.array(
        [time.perf_counter(), time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_stime]
    )


class Meter:
    """What a side spends and computes, measured in the same way whoever wrote it."""

    def __enter__(self) -> "Meter":
        from torch.nn import Embedding
        from torch.optim.optimizer import register_optimizer_step_pre_hook

        from craft.cluster.allocator import keep_freed_memory

        keep_freed_memory()  # Our runs set this, and so could anyone's.
        self.figures: Figures = {}
        self._positions, embed = 0, Embedding.forward

        def counted(embedding: Embedding, ids: Any) -> Any:
            self._positions += ids.numel()
            return embed(embedding, ids)

        self._hooks = ExitStack()
        self._hooks.enter_context(mock.patch.object(Embedding, "forward", counted))
        self._hooks.enter_context(register_optimizer_step_pre_hook(self._sample_gradient))
        return self

    def __exit__(self, *_: object) -> None:
        self._hooks.close()

    def _sample_gradient(self, optimizer: Any, *_: object) -> None:
        """Of the first update. The weights are ordered by value, as each side has an order of its own."""
        if "gradient" not in self.figures:
            weights = [weight for group in optimizer.param_groups for weight in group["params"]]
            weights.sort(key=lambda weight: weight.flatten()[:16].tolist())
            samples = [weight.grad.flatten()[::GRADIENT_STRIDE].numpy() for weight in weights]
            self.figures["gradient"] = np.concatenate(samples)

    def start(self) -> None:
        self._started, self._positions = _now(), 0

    def stop(self) -> None:
        self.figures |= zip(_CLOCKS, _now() - self._started, strict=True)
        self.figures["positions"] = self._positions

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """It also decorates a function."""
        started = time.process_time()
        yield
        self.figures[f"cpu/{name}"] = time.process_time() - started

    @contextmanager
    def over_our_phases(self) -> Iterator[None]:
        """The meter stops as each training step ends."""
        from craft.cluster.status import Status
        from craft.lit_module import CraftModule

        timed, training_step = Status.timed, CraftModule.training_step

        @contextmanager
        def also_here(status: Status, name: str) -> Iterator[None]:
            with self.phase(name), timed(status, name):
                yield

        def then_stop(module: CraftModule, batch: Any) -> Any:
            outputs = training_step(module, batch)
            self.stop()
            return outputs

        with (
            mock.patch.object(Status, "timed", also_here),
            mock.patch.object(CraftModule, "training_step", then_stop),
        ):
            yield


def compare(name: str, theirs: Figures, ours: Figures) -> None:
    """Prints two metered sides' ratios, and exits if they did not compute the same gradient."""
    cpu, wall = (theirs[key] / ours[key] for key in ("cpu_seconds", "seconds"))
    print(f"{name} / craft: {cpu:.2f} in CPU time, {wall:.2f} in wall time")
    for side, figures in ((name, theirs), ("craft", ours)):
        phases = (f"{key[4:]} {value:.2f}" for key, value in figures.items() if key.startswith("cpu/"))
        print(
            f"  {side}: {figures['positions']:.0f} positions, gradient norm {figures['update/grad_norm']:.6f}"
        )
        print(f"    CPU seconds: {', '.join(phases)}")
    gap = np.linalg.norm(theirs["gradient"] - ours["gradient"]) / np.linalg.norm(theirs["gradient"])
    print(f"  the first gradients differ by a relative {gap:.1e}, over {len(ours['gradient'])} entries")
    norms = theirs["update/grad_norm"] / ours["update/grad_norm"]
    if not (gap < TOLERANCE and abs(norms - 1) < TOLERANCE):
        sys.exit("The two sides did not compute the same gradient.")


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
