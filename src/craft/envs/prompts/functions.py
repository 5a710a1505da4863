"""Finding and calling a user's functions."""

import inspect
import pkgutil
import re
import traceback
from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any

from craft.envs.event_loops import BackgroundLoop
from craft.errors import USERS_FAULTS, CraftError

Function = Callable[..., Any]
Functions = str | Function | list[str | Function]
"""Each is a function, or its name as `module.function`."""
Given = str | Function | dict[str, Any]
"""A dict has a function under `_target_`, and arguments for it."""

_LOOP = BackgroundLoop("craft-functions")
_FILE_ENDINGS = {"jsonl", "ndjson", "json", "csv", "tsv", "txt", "parquet", "xlsx", "xls", "gz"}


def names_function(source: object) -> bool:
    """Whether `source` reads as `module.function`, and not as a file's name."""
    parts = str(source).split(".")
    return len(parts) > 1 and all(map(str.isidentifier, parts)) and parts[-1].lower() not in _FILE_ENDINGS


def listed(functions: Given | Sequence[Given] | None) -> list[Any]:
    return [functions] if isinstance(functions, str | dict) or callable(functions) else list(functions or ())


def taken_apart(key: str, given: Given) -> tuple[str | Function, dict[str, Any]]:
    """The function and its arguments."""
    if not isinstance(given, Mapping):
        return given, {}
    if not (isinstance(target := given.get("_target_"), str) or callable(target)):
        raise CraftError(f"{key}={given!r:.200} needs a _target_, as module.function.")
    return target, {name: value for name, value in given.items() if name not in ("_target_", "_partial_")}


def name_of(function: Given) -> str:
    """The name by which a config would give it, with any arguments."""
    if isinstance(function, str):
        return function
    if isinstance(function, Mapping):
        if "_target_" not in function:
            return str(function.get("model"))
        target, arguments = taken_apart("env", function)
        spelt = ", ".join(f"{name}={arguments[name]!r}" for name in sorted(arguments))
        return f"{name_of(target)}({re.sub(' at 0x[0-9a-fA-F]+', '', spelt)})"
    plain = function
    while isinstance(plain, partial):
        plain = plain.func
    return f"{getattr(plain, '__module__', None) or type(plain).__module__}.{own_name(function)}"


def own_name(function: Function) -> str:
    """A partial without one has its function's, and an object its class's."""
    if isinstance(function, partial) and not hasattr(function, "__name__"):
        return own_name(function.func)
    return getattr(function, "__name__", type(function).__name__).strip("<>")


def find_function(key: str, name: str | Function) -> Function:
    try:
        function = name if callable(name) else pkgutil.resolve_name(":".join(name.rsplit(".", 1)))
    except USERS_FAULTS as error:  # Importing runs the user's code.
        raise CraftError(
            f"Cannot import {key}={name}: {describe(error)}. "
            "Write module.function, for a module that is installed or in the working folder."
        ) from error
    if not callable(function):
        raise CraftError(f"{key}={name} is a {type(function).__name__}, not a function.")
    return function


def describe(error: BaseException) -> str:
    """With the line that raised, as the traceback is not shown."""
    frames = [f for f in traceback.extract_tb(error.__traceback__)[1:] if "importlib" not in f.filename]
    lines = [f" ({f.filename}, line {f.lineno})" for f in frames if f.filename != pkgutil.__file__]
    return f"{type(error).__name__}: {error}{''.join(lines[-1:])}"


async def _awaited(result: Awaitable[Any]) -> Any:
    try:
        return await result
    except SystemExit as error:  # It would end the loop.
        raise RuntimeError(f"it called sys.exit({error})") from error


def begun(result: Any) -> Future[Any]:
    """A function's result. That of an async function is worked out in the background."""
    if inspect.isawaitable(result):
        return _LOOP.submit(_awaited(result))
    done: Future[Any] = Future()
    done.set_result(result)
    return done
