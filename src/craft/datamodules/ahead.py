"""`rollout.ahead=1`: while a step updates, another thread plays the next step's batch.

The thread lives only within a step, so evaluations and checkpoints never meet it. A checkpoint holds no
batch. It holds the weights and the method's memory from which the next batch is played, and a resume plays
that batch again.
"""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

import torch

from craft.datamodules.player import NOT_ON_MAIN_THREAD, Player, Rollouts
from craft.envs.outages import WRONG_THREAD
from craft.errors import RunStopped
from craft.methods.memory import Memory
from craft.policy.average import Average, Lender
from craft.policy.model import Policy
from craft.runs.state import RunState

PlayBatch = Callable[[int, Memory], Rollouts]
"""From the number of steps before the batch's own, and the method's memory."""

_PATIENCE = 5.0
"""Seconds that a failing run waits for the thread, which may be stuck in a user's function."""


class Ahead:
    def __init__(self, player: Player) -> None:
        self._player, self._status = player, player.status
        self._play: PlayBatch | None = None
        self._thread: threading.Thread | None = None
        self._next: Future[Rollouts] | None = None
        self._older_memory: Memory | None = None
        """As the last step found it. None until a step has been made under `rollout.ahead=1`."""
        self._memory_at_start: Memory | None = None

    def follow(self, policy: Policy) -> None:
        self._older = Average(policy, 1.0, torch.device("cpu"))  # At rate 1 it is a plain copy.

    @property
    def older_weights(self) -> Lender | None:
        """Until a step changes the weights: those that played its batch, unless they are the current ones."""
        return None if self._older_memory is None else self._older.in_place

    def take(self, play: PlayBatch, steps_done: int, memory: Memory) -> Rollouts:
        """The next step's batch. A fault in playing it is raised only now, when the last step is whole."""
        self._play = play
        ready, self._next = self._next, None
        if ready is None or ready.exception() is None:
            self._player.ranks.stop_together(self._status.stop_reason)
        return (ready or self._play_now(steps_done, memory)).result()

    def _play_now(self, steps_done: int, memory: Memory) -> Future[Rollouts]:
        """A job's first batch. It too is played on the thread, so that main-thread code fails at once."""
        if self._older_memory is None:
            self._player.wake()
        else:
            memory = self._older_memory
            self._player.rest()
            with self._older.in_place():
                self._player.wake()
        with self._in_background(steps_done, memory) as batch:
            pass
        self._player.seed_globals("global", steps_done + 1)
        return batch

    @contextmanager
    def beside_update(self, state: RunState) -> Iterator[None]:
        """Plays the next batch meanwhile, with the weights and the memory as they are now."""
        step, memory = state.step + 1, state.method_memory
        self._memory_at_start = memory
        if step < self._player.experiment.settings.steps:
            self._player.wake()
            with self._in_background(step, memory) as batch:
                yield
            self._next = batch
        else:  # The update draws as it would with more `steps`.
            self._player.rest()
            self._player.seed_globals("global", step + 1)
            self._status.seconds["wait"] += 0.0  # Its own rollout belongs to the step before.
            yield
        self.keep_older()
        self._player.seed_globals("global after", step)

    def keep_older(self) -> None:
        """Just before a step changes the weights. A stop until then saves the step before, with its own."""
        if self._memory_at_start is not None:
            self._older.follow()
            self._older_memory, self._memory_at_start = self._memory_at_start, None

    @contextmanager
    def _in_background(self, steps_done: int, memory: Memory) -> Iterator[Future[Rollouts]]:
        """The sampler is awake. The batch is done, or has failed, when the block has been left."""
        batch: Future[Rollouts] = Future()
        self._player.seed_globals("global", steps_done + 1)
        self._player.quiet = True
        gpu = torch.cuda.current_device() if torch.cuda.is_initialized() else None
        # A daemon, so that one that hangs cannot keep the process alive.
        thread = self._thread = threading.Thread(
            target=self._work,
            args=(batch, steps_done, memory, gpu),
            name="craft-ahead",
            daemon=True,
        )
        thread.start()
        try:
            yield batch
            self._player.quiet, started = False, time.perf_counter()
            thread.join()
            self._status.seconds["wait"] += time.perf_counter() - started
        except BaseException as error:
            self._status.stop_reason = self._status.stop_reason or "The step has failed."
            if isinstance(error, Exception):  # A second Ctrl-C does not wait.
                thread.join(None if isinstance(error, RunStopped) else _PATIENCE)
            raise
        self._player.rest()
        fault = batch.exception()
        if fault and self._player.ranks.size > 1 and not isinstance(fault, RunStopped):
            raise fault  # The other ranks know nothing of it, and their threads wait for ours.

    def _work(self, batch: Future[Rollouts], steps_done: int, memory: Memory, gpu: int | None) -> None:
        try:
            assert self._play is not None
            if gpu is not None:  # Each thread has its own, and a reward model may use it.
                torch.cuda.set_device(gpu)
            batch.set_result(self._play(steps_done, memory))
        except BaseException as error:
            if WRONG_THREAD.search(str(error)) and NOT_ON_MAIN_THREAD not in str(error):
                error.add_note(NOT_ON_MAIN_THREAD)
            batch.set_exception(error)

    def settle(self) -> None:
        """Before another fit or validate: forgets what the last one has left under way."""
        if self._thread:
            self._thread.join()
        self._next = self._memory_at_start = None
        self._player.quiet = False

    def state_dict(self, keep: bool) -> dict[str, Any]:
        """Whole tensors, on the rank that will `keep` them. All ranks call it together."""
        if self._older_memory is None:
            return {}
        return {"weights": self._older.state_dict(keep), "method_memory": self._older_memory}

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        """It is empty where the run has not played ahead so far."""
        self._older_memory = saved.get("method_memory")
        if saved:
            self._older.load_state_dict(saved["weights"])
