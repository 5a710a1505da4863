"""An agent's function under way: a plain one on its own thread, async ones on one event loop."""

import asyncio
import inspect
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any

from craft.envs.alarms import raise_in_thread

_GRACE_SECONDS = 5.0
"""For a plain agent whose key has ended to clean up by itself."""
_EXECUTOR_THREADS = 1024

_starting = threading.Lock()


@cache
def _event_loop() -> asyncio.AbstractEventLoop:
    """One for the whole process, as clients and locks that agents share are bound to their loop."""
    loop = asyncio.new_event_loop()
    # With the usual few, agents that wait in `to_thread` would keep the others from their calls.
    loop.set_default_executor(ThreadPoolExecutor(_EXECUTOR_THREADS))
    threading.Thread(target=loop.run_forever, name="craft-agents", daemon=True).start()
    return loop


class Running:
    def __init__(self, function: Callable[[], Any], on_end: Callable[[], None]) -> None:
        self.result: Future[Any] = Future()
        self.result.add_done_callback(lambda _: on_end())
        self._task: Future[None] | None = None
        self._thread = threading.Thread(target=self._call, args=(function,), name="craft-agent", daemon=True)
        self._thread.start()

    @property
    def is_async(self) -> bool:
        return self._task is not None

    def stop(self) -> None:
        if self.result.done():
            return
        if self._task:
            self._task.cancel()
        else:
            timer = threading.Timer(_GRACE_SECONDS, self._interrupt)
            timer.daemon = True
            timer.start()

    def _call(self, function: Callable[[], Any]) -> None:
        try:
            returned = function()
        except BaseException as error:
            self.result.set_exception(error)
            return
        if inspect.isawaitable(returned):
            with _starting:
                self._task = asyncio.run_coroutine_threadsafe(self._await(returned), _event_loop())
        else:
            self.result.set_result(returned)

    async def _await(self, returned: Awaitable[Any]) -> None:
        try:
            value = await returned
        except BaseException as error:  # SystemExit would end the loop.
            self.result.set_exception(error)
        else:
            self.result.set_result(value)

    def _interrupt(self) -> None:
        """A thread that spins would slow all the rest of the run. One that is blocked ends when it wakes."""
        if self._task:
            self._task.cancel()
        elif self._thread.is_alive() and self._thread.ident:
            raise_in_thread(self._thread.ident, SystemExit())
