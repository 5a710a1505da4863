"""What a run is doing, how long each phase took, and whether it has been asked to stop."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch


@dataclass
class Status:
    stop_reason: str | None = None
    phase: str = ""
    listeners: list[Callable[[str, int, int], None]] = field(default_factory=list)
    seconds: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    tokens: Counter[str] = field(default_factory=Counter)
    """This rank's counts for the step."""

    def report(self, phase: str, done: int, total: int) -> None:
        self.phase = phase
        for listener in self.listeners:
            listener(phase, done, total)

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        self.report(phase, 0, 1)
        started = time.perf_counter()
        yield
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        self.seconds[phase] += time.perf_counter() - started
