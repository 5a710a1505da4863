"""Gives every thread an alarm of its own. Python has one, and only for the main thread.

Checkers such as math-verify limit their time with SIGALRM, and many score 0 if they cannot set it.
"""

import ctypes
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from functools import cache, wraps
from types import FrameType
from typing import Any

_LOOK_EVERY = 0.1
"""Seconds."""
_RANG = "It was raised by the handler of SIGALRM."


class _Alarm:
    """What its handler raises reaches the thread when that next runs Python code."""

    def __init__(self) -> None:
        self.handler: Any = signal.SIG_DFL
        self._thread, self._lock = threading.get_ident(), threading.Lock()
        self._cancelled, self._due = threading.Event(), 0.0

    def set(self, seconds: float) -> float:
        """0 cancels it. Returns the seconds that the last one had left."""
        with self._lock:
            self._cancelled.set()
            self._cancelled, now = threading.Event(), time.monotonic()
            left, self._due = max(0.0, self._due - now), now + seconds
        if seconds:
            arguments = (seconds, self._cancelled, _processor_clock())
            threading.Thread(target=self._ring, args=arguments, daemon=True).start()
        return left

    def _ring(self, seconds: float, cancelled: threading.Event, worked: Callable[[], float]) -> None:
        if cancelled.wait(seconds):
            return
        # A thread that shares the interpreter with many others gets the time that it would have had alone.
        before, used = -1.0, worked()
        while before < used < seconds:
            if cancelled.wait(_LOOK_EVERY):
                return
            before, used = used, worked()
        with self._lock:
            frame = sys._current_frames().get(self._thread)
            if cancelled.is_set() or frame is None or not callable(self.handler):
                return
            try:
                self.handler(signal.SIGALRM, frame)
            except BaseException as error:
                error.add_note(_RANG)
                raise_in_thread(self._thread, error)


def _processor_clock() -> Callable[[], float]:
    """For the seconds that this thread works from now on. It stands still where they cannot be read."""
    if not hasattr(time, "pthread_getcpuclockid"):
        return lambda: 0.0
    clock, start = time.pthread_getcpuclockid(threading.get_ident()), time.thread_time()

    def worked() -> float:
        try:
            return time.clock_gettime(clock) - start
        except OSError:  # The thread has ended.
            return 0.0

    return worked


def raised_by_alarm(error: BaseException) -> bool:
    """On the main thread, a signal's handler is known by the frame that it is given."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    values = list(frames[-1].f_locals.values()) if frames else []
    values += [part for value in values if isinstance(value, tuple) for part in value]
    return _RANG in getattr(error, "__notes__", ()) or any(isinstance(value, FrameType) for value in values)


def raise_in_thread(thread: int, error: BaseException) -> None:
    """Python takes only a class for this, so it gets one that makes `error`."""
    maker = type(type(error).__name__, (type(error),), {"__new__": lambda cls: error})
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(maker))


_own = threading.local()


def _alarm() -> _Alarm:
    if not hasattr(_own, "alarm"):
        _own.alarm = _Alarm()
    return _own.alarm


def _set_handler(number: int, handler: Any) -> Any:
    alarm = _alarm()
    before, alarm.handler = alarm.handler, handler
    return before


def _stand_in(name: str, only_for: int | None, elsewhere: Callable[..., Any]) -> None:
    original = getattr(signal, name)

    @wraps(original)
    def either(*given: Any, **named: Any) -> Any:
        on_main = threading.current_thread() is threading.main_thread()
        if on_main or named or not given or only_for not in (None, given[0]):
            return original(*given, **named)
        return elsewhere(*given)

    setattr(signal, name, either)


@cache
def allow_alarms_on_threads() -> None:
    """For the rest of the process. Nothing changes on the main thread, or for any other signal."""
    if hasattr(signal, "SIGALRM"):
        _stand_in("signal", signal.SIGALRM, _set_handler)
        _stand_in("getsignal", signal.SIGALRM, lambda number: _alarm().handler)
        _stand_in("alarm", None, lambda seconds: round(_alarm().set(seconds)))
        _stand_in("setitimer", signal.ITIMER_REAL, lambda which, seconds, *_: (_alarm().set(seconds), 0.0))
