"""An agent's function under way: a plain one on its own thread, async ones on one event loop."""

import inspect
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from typing import Any

from craft.envs.alarms import raise_in_thread
from craft.envs.event_loops import BackgroundLoop

_GRACE_SECONDS = 5.0
"""For a plain agent whose key has ended to clean up by itself."""
_LOOP = BackgroundLoop("craft-agents", executor_threads=1024)
"""With the usual few threads, agents that wait in `to_thread` would keep the others from their calls."""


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
            self._task = _LOOP.submit(self._await(returned))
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
