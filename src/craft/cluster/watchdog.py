"""When one rank fails, all leave.

NCCL does not tell the ranks that wait in a collective call. And an ordinary exit would not get far: Lightning
registers `destroy_process_group` for it, which waits for those ranks.
"""

import atexit
import os
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import NoReturn

import psutil
import torch
import torch.distributed as dist
from lightning import Callback, LightningModule, Trainer

from craft.cluster.faults import LOST_RANK, explain
from craft.errors import RunStopped

GRACE = 8.0
"""Seconds for callbacks and loggers. It may pass thrice: on the failed rank, the first, and the rest."""


def _leave() -> NoReturn:
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                child.kill()
        os._exit(1)


def _leave_soon(message: Callable[[], str]) -> None:
    def give_up() -> None:
        try:
            print(message(), file=sys.stderr)
        finally:
            _leave()

    timer = threading.Timer(GRACE, give_up)
    timer.daemon = True
    timer.start()


class RankWatchdog(Callback):
    """The first rank and each of the others wait for a word from one another. A death breaks the wait.

    All ranks build it together. It must be the first callback, as another's `on_exception` may never return.
    """

    def __init__(self) -> None:
        self.failed = False
        self._group = dist.new_group(backend="gloo", timeout=timedelta(days=365))
        peers = [0] if dist.get_rank() else range(1, dist.get_world_size())
        self._waits = {peer: threading.Thread(target=self._wait, args=[peer], daemon=True) for peer in peers}
        for wait in self._waits.values():
            wait.start()
        atexit.register(_leave)  # Later than Lightning's handler, so it runs before it.

    def _wait(self, peer: int) -> None:
        try:
            dist.recv(torch.zeros(1, device="cpu"), peer, self._group)
        except RuntimeError:
            self.failed = True
            _leave_soon(lambda: f"craft: {LOST_RANK}")

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.fail(exception)

    def fail(self, exception: BaseException) -> None:
        if not isinstance(exception, RunStopped):  # With that one, all ranks stop together.
            self.failed = True
            atexit.register(_leave)
            _leave_soon(lambda: explain(exception) or "".join(traceback.format_exception(exception)))

    def release(self) -> None:
        """The orderly end, which all ranks reach together."""
        waits, self._waits = self._waits, {}
        for peer in waits:
            dist.send(torch.zeros(1, device="cpu"), peer, self._group)
        for wait in waits.values():
            wait.join()
        if not self.failed:
            atexit.unregister(_leave)


@contextmanager
def failing_together() -> Iterator[None]:
    """For ranks that work without a Trainer."""
    if not dist.is_initialized() or dist.get_world_size() == 1:
        yield
        return
    watchdog = RankWatchdog()
    try:
        yield
    except BaseException as error:
        watchdog.fail(error)
        raise
    finally:
        if not watchdog.failed:
            watchdog.release()
