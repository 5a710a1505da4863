"""Runs a user's code so that a request to stop need not wait for it."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.pool import ThreadPool
from typing import Any

import torch

from craft.cluster.status import Status

Runner = Callable[[Callable[[], Any]], Any]
"""Calls a function, and returns its result."""

GRACE = 1.0
"""Seconds that the code has to end by itself."""


class Abandoned(BaseException):
    """Not an Exception, so that the code's own `except` lets it through."""


def directly(call: Callable[[], Any]) -> Any:
    return call()


@contextmanager
def stoppable(status: Status) -> Iterator[Runner]:
    """Its runner raises Abandoned if the run is to stop and the function does not return."""
    on_main = threading.current_thread() is threading.main_thread()
    with _interrupting(status) if on_main else _leaving_behind(status) as runner:
        yield runner


@contextmanager
def _interrupting(status: Status) -> Iterator[Runner]:
    """The code stays on the main thread, which it may need. SIGURG does no harm if it comes late."""
    inside, over, main = False, threading.Event(), threading.get_ident()

    def run(call: Callable[[], Any]) -> Any:
        nonlocal inside
        try:
            inside = True
            return call()
        finally:
            inside = False

    def interrupt(*_: object) -> None:
        if inside and status.stop_reason:
            raise Abandoned

    def watch() -> None:
        while not over.wait(GRACE):  # Again and again, as the code's clean-up may hang too.
            if inside and status.stop_reason:
                signal.pthread_kill(main, signal.SIGURG)

    if not hasattr(signal, "SIGURG"):
        yield directly
        return
    before = signal.signal(signal.SIGURG, interrupt)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield run
    finally:
        over.set()
        signal.signal(signal.SIGURG, before or signal.SIG_DFL)


@contextmanager
def _leaving_behind(status: Status) -> Iterator[Runner]:
    """No signal reaches this thread, so the code runs on a daemon of its own."""
    gpu = torch.cuda.current_device() if torch.cuda.is_initialized() else None
    pool = ThreadPool(1, None if gpu is None else torch.cuda.set_device, (gpu,))

    def caught(call: Callable[[], Any]) -> tuple[Any, BaseException | None]:
        try:
            return call(), None
        except BaseException as error:  # A pool would lose its thread to a SystemExit.
            return None, error

    def run(call: Callable[[], Any]) -> Any:
        result = pool.apply_async(caught, (call,))
        while not result.ready():
            result.wait(GRACE)
            if status.stop_reason and not result.ready():
                raise Abandoned
        value, error = result.get()
        if error is not None:
            raise error
        return value

    try:
        yield run
    finally:
        pool.terminate()
