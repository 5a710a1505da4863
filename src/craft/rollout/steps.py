"""Runs the environment's steps, here or on its threads, and hands back what they observed."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from multiprocessing.pool import ThreadPool
from queue import Empty, SimpleQueue

from craft.envs import Environment, Observation, Task
from craft.envs.outages import FatalFault
from craft.errors import USERS_FAULTS
from craft.rollout.stopping import Runner

log = logging.getLogger(__name__)

_SETTLING_SECONDS = 0.05
"""For the calls that an agent makes at the same time to arrive, before one of them is chosen."""
_ROUND_SECONDS = 10.0
_WAKING_SECONDS = 0.25
"""A wait for the environment looks this often whether the run is to stop."""

Outcome = tuple[int, Observation | BaseException]
"""With the episode's index."""


@dataclass(frozen=True)
class Step:
    task: Task
    run: Callable[[], Observation]


class Steps:
    """For one rollout. `report` may raise, to abandon it."""

    def __init__(
        self,
        env: Environment,
        timeout: float,
        repeatable: bool,
        run_users_code: Runner,
        report: Callable[[], None],
    ) -> None:
        self._env, self._timeout, self._run_users_code, self._report = env, timeout, run_users_code, report
        usual = _ROUND_SECONDS if repeatable and env.threads else 0.0
        self._patience = usual if env.round_patience is None else env.round_patience
        self._awaited: dict[int, Task] = {}
        self._arrived: SimpleQueue[Outcome] = SimpleQueue()
        # Its threads are daemons, so one that hangs cannot keep the process alive.
        self._pool = ThreadPool(env.threads) if env.threads else None

    def start(self, index: int, step: Step) -> None:
        self._awaited[index] = step.task
        if self._pool is None:
            self._report()
            self._run_users_code(partial(self._run, index, step))
        else:
            self._pool.apply_async(self._run, (index, step))

    def outcomes(self, is_idle: Callable[[], bool]) -> Iterator[Outcome]:
        """A whole round, or else those that are ready. It waits only while there is nothing else to do."""
        if self._patience:
            yield from self._round() if is_idle() else ()
            return
        while not self._arrived.empty() or (self._awaited and is_idle()):
            yield self._next()

    def close(self) -> None:
        if self._pool is not None:
            self._pool.terminate()

    def _run(self, index: int, step: Step) -> None:
        try:
            self._arrived.put((index, step.run()))
        except USERS_FAULTS as error:
            self._arrived.put((index, error))

    def _round(self) -> list[Outcome]:
        """One from every open episode, in the order of the jobs."""
        arrived: list[Outcome] = []
        called = False
        try:
            while self._awaited:
                # An agent may take long to start, and a round with no call yet holds up nothing.
                holds_up = called or (arrived and self._env.round_patience is None)
                arrived.append(self._next_within(self._patience) if holds_up else self._next())
                called = called or bool(getattr(arrived[-1][1], "call", None))
        except Empty:
            log.warning(
                "%d of %d episodes did not answer for %g s%s. This rollout goes on without "
                "rounds, so it may not repeat bit for bit.",
                len(self._awaited),
                len(self._awaited) + len(arrived),
                self._patience,
                " (env.patience)" if called else "",
            )
            self._patience = 0.0
        if called:
            time.sleep(_SETTLING_SECONDS)
        return sorted(arrived, key=lambda outcome: outcome[0])

    def _next(self) -> Outcome:
        try:
            return self._next_within(self._timeout)
        except Empty:
            raise FatalFault(
                f"{type(self._env).__name__} has not answered on task {self._awaited[min(self._awaited)].id} "
                f"for {self._timeout:g} s (rollout.env_timeout)."
            ) from None

    def _next_within(self, seconds: float) -> Outcome:
        deadline = time.monotonic() + seconds
        while True:
            left = max(deadline - time.monotonic(), 0)
            with suppress(Empty):
                index, outcome = self._arrived.get(timeout=min(left, _WAKING_SECONDS))
                del self._awaited[index]
                return index, outcome
            if left <= _WAKING_SECONDS:
                raise Empty
            self._report()
