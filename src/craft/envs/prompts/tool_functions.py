"""A user's function as one tool: how it is offered, and how it is called."""

import inspect
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from typing import Any

import pydantic

from craft.envs.prompts.functions import Function, begun, find_function, name_of, own_name
from craft.episode import ToolSchema
from craft.errors import CraftError


class TimedOut(BaseException):
    """Not an Exception, so that a tool's own `except` lets it through."""


def _docstring(function: Function) -> str | None:
    if isinstance(function, partial):
        return vars(function).get("__doc__") or _docstring(function.func)
    if hasattr(function, "__name__"):
        return inspect.getdoc(function)
    return type(function).__call__.__doc__ or inspect.getdoc(function)


def _stand_in(function: Function) -> Function:
    """A plain function that looks as the model is to see `function`, and returns its arguments."""

    def stand_in(**arguments: Any) -> dict[str, Any]:
        return arguments

    # A partial that was given its function's name would also claim that function's arguments.
    bare = function
    if isinstance(function, partial):
        bare = partial(function.func, *function.args, **function.keywords)
    whole = inspect.signature(bare, eval_str=True)
    offered = [p for p in whole.parameters.values() if p.name not in _fixed_arguments(function)]
    hints = {p.name: p.annotation for p in offered} | {"return": whole.return_annotation}
    stand_in.__name__, stand_in.__doc__ = own_name(function), _docstring(function)
    stand_in.__annotations__ = {name: hint for name, hint in hints.items() if hint is not whole.empty}
    stand_in.__signature__ = whole.replace(parameters=offered)  # type: ignore[attr-defined]
    return stand_in


def _fixed_arguments(function: Function) -> set[str]:
    return set(function.keywords) if isinstance(function, partial) else set()


class ToolFunction:
    def __init__(self, function: str | Function, checks_types: bool) -> None:
        from transformers.utils import get_json_schema

        self._function, self._checks_types = find_function("env.tools", function), checks_types
        self.name = own_name(self._function)
        if self.name == "lambda":
            raise CraftError("env.tools: a lambda has no name or docstring for the model to read. Use def.")
        try:
            stand_in = _stand_in(self._function)
            self.schema: ToolSchema = get_json_schema(stand_in)
            rules = pydantic.ConfigDict(arbitrary_types_allowed=True)
            self._converted = pydantic.validate_call(config=rules)(stand_in)
        except Exception as error:  # Each library has several of its own.
            raise CraftError(
                f"env.tools: {name_of(function)} needs type hints, and a docstring that describes each "
                f"argument under `Args:`. {error}"
            ) from error
        self._signature = inspect.signature(stand_in)

    def call(self, written: dict[str, Any], timeout: float, in_this_thread: bool) -> Any:
        """Raises what the function raises, or TimedOut."""
        call = partial(self._function, **self._arguments(deepcopy(written)))
        if in_this_thread:
            with _interrupted_after(timeout):
                result = call()
        else:
            result = _waited_for(_on_a_thread(call), timeout)
        return _waited_for(begun(result), timeout)

    def _arguments(self, written: dict[str, Any]) -> dict[str, Any]:
        if fixed := written.keys() & _fixed_arguments(self._function):
            raise TypeError(f"{self.name}() got an unexpected keyword argument {min(fixed)!r}")
        if not self._checks_types:
            return written
        try:
            self._signature.bind(**written)
        except TypeError:
            return written  # The call itself says what is missing or too much.
        try:
            converted = self._converted(**written)
        except pydantic.ValidationError as error:
            problems = (f"{'.'.join(map(str, p['loc']))}: {p['msg']}" for p in error.errors())
            raise TypeError("; ".join(problems)) from error
        # 2 is a fit for a float, and must not become 2.0.
        fits = [name for name, value in converted.items() if isinstance(value, float | list | dict)]
        return converted | {name: written[name] for name in fits if converted[name] == written.get(name)}


def _on_a_thread(call: Callable[[], Any]) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_running_or_notify_cancel()

    def work() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    # A thread cannot be stopped. As a daemon, one that hangs does not keep the process alive.
    threading.Thread(target=work, daemon=True).start()
    return future


def _waited_for(future: Future[Any], timeout: float) -> Any:
    try:
        future.exception(timeout)  # Unlike `result`, it does not raise a TimeoutError of the tool's own.
    except TimeoutError:
        future.cancel()
        raise TimedOut from None
    return future.result()


@contextmanager
def _interrupted_after(seconds: float) -> Iterator[None]:
    """Only the main thread can be. SIGURG leaves the alarm to the tool, and does no harm if it is late."""
    if threading.current_thread() is not threading.main_thread() or not hasattr(signal, "SIGURG"):
        yield
        return

    def interrupt(*_: object) -> None:
        raise TimedOut

    timer = threading.Timer(seconds, signal.pthread_kill, (threading.get_ident(), signal.SIGURG))
    timer.daemon = True
    before = signal.signal(signal.SIGURG, interrupt)
    try:
        timer.start()
        yield
    finally:
        timer.cancel()
        signal.signal(signal.SIGURG, before or signal.SIG_DFL)
