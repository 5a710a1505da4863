"""A user's functions as tools. Whatever goes wrong in a call is a message for the model."""

import inspect
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any

import pydantic

from craft.envs.prompts.functions import Function, begun, find_function, name_of
from craft.envs.reply import Reply
from craft.episode import Message, ToolSchema
from craft.errors import CraftError, EnvironmentUnavailable

MAX_CALLS = 16
"""In one reply."""


class Tools:
    def __init__(self, names: Sequence[str | Function], timeout: float, max_characters: int) -> None:
        from transformers.utils import get_json_schema

        self._timeout, self._max_characters = timeout, max_characters
        self._functions: dict[str, Function] = {}
        self.schemas: list[ToolSchema] = []
        rules = pydantic.ConfigDict(arbitrary_types_allowed=True)
        for name in names:
            function = find_function("env.tools", name)
            try:
                schema, checked = get_json_schema(function), pydantic.validate_call(config=rules)(function)
            except Exception as error:  # Each library has several of its own.
                raise CraftError(
                    f"env.tools: {name_of(name)} needs type hints, and a docstring that describes each "
                    f"argument under `Args:`. {error}"
                ) from error
            if (offered := schema["function"]["name"]) in self._functions:
                raise CraftError(f"env.tools has two functions named {offered}.")
            self._functions[offered] = checked
            self.schemas.append(schema)

    def answer(self, reply: Reply) -> list[Message]:
        """A message for each call, which are made in order. None if the reply makes no call."""
        if reply.problem:
            return [self._message(0, "error", f"Error: {reply.problem}")]
        calls = [call["function"] for call in reply.message.get("tool_calls", ())] if self.schemas else []
        messages = [self._message(n, c["name"], self._result(**c)) for n, c in enumerate(calls[:MAX_CALLS])]
        if len(calls) > MAX_CALLS:
            messages.append(self._message(0, "error", f"Error: only the first {MAX_CALLS} calls were made."))
        return messages

    def _message(self, number: int, name: str, text: str) -> Message:
        if (over := len(text) - self._max_characters) > 0:
            text = f"{text[: self._max_characters]}\n[{over} more characters were cut]"
        # Some templates print the name, and the model may have made it up.
        name = name if name in self._functions else "error"
        return {"role": "tool", "name": name, "tool_call_id": f"call{number:05d}", "content": text}

    def _result(self, name: str, arguments: dict[str, Any]) -> str:
        if name not in self._functions:
            return f"Error: there is no tool {name!r:.80}. The tools are {', '.join(self._functions)}."
        future = self._start(self._functions[name], arguments)
        try:
            future.exception(self._timeout)
        except TimeoutError:
            future.cancel()
            return f"Error: {name} did not answer within {self._timeout:g} s."
        try:
            return str(future.result())
        except EnvironmentUnavailable:
            raise
        except pydantic.ValidationError as error:
            problems = (f"{'.'.join(map(str, p['loc']))}: {p['msg']}" for p in error.errors())
            return f"Error: {'; '.join(problems)}"
        except (Exception, SystemExit) as error:
            return f"Error: {type(error).__name__}: {error}"

    @staticmethod
    def _start(function: Function, arguments: dict[str, Any]) -> Future[Any]:
        if inspect.iscoroutinefunction(function):
            return begun(function(**arguments))
        future: Future[Any] = Future()
        future.set_running_or_notify_cancel()

        def call() -> None:
            try:
                future.set_result(function(**arguments))
            except BaseException as error:
                future.set_exception(error)

        # A thread cannot be stopped. As a daemon, one that hangs does not keep the process alive.
        threading.Thread(target=call, daemon=True).start()
        return future
