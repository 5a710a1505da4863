"""Answers a reply's tool calls as TRL's GRPOTrainer does. A bad call gets a message for the model."""

import logging
import re
from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from craft.envs.outages import WRONG_THREAD, FatalFault, is_outage, patiently
from craft.envs.prompts.functions import Function
from craft.envs.prompts.tool_functions import TimedOut, ToolFunction
from craft.envs.reply import Reply
from craft.episode import Message
from craft.errors import USERS_FAULTS, CraftError, EnvironmentUnavailable
from craft.files.secrets import conceal

log = logging.getLogger(__name__)

MAX_CALLS = 16
"""In one reply."""
_TELLING_CALLS = 8
"""So many calls of a tool that all go wrong say more about the tool than about the model."""
_ADDRESS = re.compile(r"\s*[a-z]+://", re.IGNORECASE)


class ShownResult(str):
    """A tool's result as the model reads it."""

    whole: Message
    """Its message as reward functions get it: not cut, and with a list as a list."""

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        """Episodes go to other ranks once they are judged, and a tool's list may not pickle."""
        return str, (str(self),)


class Tally:
    """How the calls of a batch went. One timeout may be the model's doing, but not all of them."""

    def __init__(self) -> None:
        self._calls: list[tuple[str, BaseException | None]] = []

    def add(self, name: str, error: BaseException | None) -> None:
        self._calls.append((name, error))

    def check(self) -> None:
        calls, self._calls = self._calls, []
        for name in dict(calls):
            errors = [error for called, error in calls if called == name]
            if len(errors) < _TELLING_CALLS or None in errors:
                continue
            cause = "env.tool_timeout" if isinstance(errors[-1], TimedOut) else repr(errors[-1])
            message = f"All {len(errors)} calls of the tool {name} in this batch went wrong: {cause:.300}."
            if all(isinstance(error, TimedOut) or is_outage(error) for error in errors):
                raise FatalFault(f"{message} It seems to be down.")
            log.warning("%s", message)


@dataclass(frozen=True)
class ToolRules:
    timeout: float
    max_characters: int
    in_this_thread: bool = False
    checks_types: bool = True
    answers_malformed: bool = True
    tally: Tally = field(default_factory=Tally, compare=False)


class Tools:
    def __init__(self, functions: Sequence[str | Function], rules: ToolRules) -> None:
        self._rules = rules
        self.timed_out = False
        self._tools: dict[str, ToolFunction] = {}
        for function in functions:
            tool = ToolFunction(function, rules.checks_types)
            if tool.name in self._tools:
                raise CraftError(
                    f"env.tools has two functions named {tool.name}. Give each its own __name__."
                )
            self._tools[tool.name] = tool
        self.schemas = [tool.schema for tool in self._tools.values()]

    def answer(self, reply: Reply, offered: Collection[str] | None = None, retries: int = 0) -> list[Message]:
        """A message for each call, which are made in order. With none, the episode ends.

        Where there are no functions, a call to a tool that the row offers is itself the answer.
        """
        if not self._tools or (reply.problem and not self._rules.answers_malformed):
            return []
        if reply.problem:
            return [self._message(0, "error", _error(reply.problem))]
        calls = [call["function"] for call in reply.message.get("tool_calls", ())]
        messages = [
            self._message(
                number, call["name"], self._result(call["name"], call["arguments"], offered, retries)
            )
            for number, call in enumerate(calls[:MAX_CALLS])
        ]
        if len(calls) > MAX_CALLS:
            messages.append(self._message(0, "error", _error(f"Only the first {MAX_CALLS} calls were made.")))
        return messages

    def _message(self, number: int, name: str, result: str | list[Any]) -> Message:
        text, limit = str(result), self._rules.max_characters
        if (over := len(text) - limit) > 0:
            text = f"{text[:limit]}\n[{over} more characters were cut]"
        shown = ShownResult(text)
        shown.whole = {"role": "tool", "name": name, "content": result}
        # Some templates print the name, and the model may have made it up.
        name = name if name in self._tools else "error"
        return {"role": "tool", "name": name, "tool_call_id": f"call{number:05d}", "content": shown}

    def _result(
        self, name: str, arguments: dict[str, Any], offered: Collection[str] | None, retries: int
    ) -> str | list[Any]:
        if name not in self._tools or (offered is not None and name not in offered):
            return _error(f"Tool {name} not found.")
        rules = self._rules
        call = partial(self._tools[name].call, arguments, rules.timeout, rules.in_this_thread)
        # An address that the model made up may well not answer.
        chose_address = any(isinstance(value, str) and _ADDRESS.match(value) for value in arguments.values())

        def is_down(error: BaseException) -> bool:
            return isinstance(error, EnvironmentUnavailable) if chose_address else is_outage(error)

        try:
            result = patiently(call, retries, f"The tool {name}", is_down)
            shown = copy(result) if isinstance(result, list) else str(result)
        except FatalFault:
            raise
        except (*USERS_FAULTS, TimedOut) as error:
            message = self._explained(name, error)
            rules.tally.add(name, error.with_traceback(None))
            return _error(message)
        rules.tally.add(name, None)
        return shown

    def _explained(self, name: str, error: BaseException) -> str:
        if isinstance(error, TimedOut):
            self.timed_out = True
            return f"{name} did not answer within {self._rules.timeout:g} s."
        if not self._rules.in_this_thread and WRONG_THREAD.match(str(error)):
            raise FatalFault(
                f"The tool {name} is bound to its thread: {error} Set env.tool_threads=0 to run tools in "
                "the main thread."
            ) from error
        return f"{name} tried to end the program." if isinstance(error, SystemExit) else conceal(str(error))


def _error(text: str) -> str:
    return str({"error": text})
