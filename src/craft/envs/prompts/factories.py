"""env.environment_factory: an object for each episode, whose methods are its tools."""

import inspect
from collections import defaultdict, deque
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import Future
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from craft.envs.outages import FatalFault
from craft.envs.prompts.functions import Function, Given, begun, describe, find_function, name_of, taken_apart
from craft.envs.prompts.rows import PromptRow
from craft.envs.prompts.tools import ToolRules, Tools
from craft.episode import Message, ToolSchema
from craft.errors import USERS_FAULTS, CraftError
from craft.files.tables import column_name

KEY = "env.environment_factory"
_NOT_TOOLS = ("reset", "get_reward")


@dataclass
class Instance:
    """One of the user's objects. It serves one episode at a time, until that has been judged."""

    name: str | None
    environment: Any
    tools: Tools


def has_several(given: Given) -> bool:
    return isinstance(given, Mapping) and "_target_" not in given


def with_opening(row: PromptRow, text: str) -> PromptRow:
    """What `reset` returns follows the last message directly."""

    def extended(messages: Sequence[Message]) -> list[Message]:
        return [*messages[:-1], messages[-1] | {"content": messages[-1]["content"] + text}]

    prompt = row.prompt + text if isinstance(row.prompt, str) else extended(row.prompt)
    return replace(row, prompt=prompt, messages=extended(row.messages))


class Factories:
    """One factory, or several among which the column `environment` chooses. Objects are used again."""

    def __init__(self, given: Any, tools: Sequence[str | Function], rules: ToolRules) -> None:
        self._given: dict[str | None, Given] = dict(given) if has_several(given) else {None: given}
        self._tools, self._rules = tools, rules
        self._earned: dict[int, Future[Any]] = {}
        """What `get_reward` gave, by the object's id. It is called once in an episode, as it may clean up."""
        self._idle: dict[str | None, deque[Instance]] = defaultdict(deque)

    def fact(self) -> str:
        return ", ".join(
            f"{f'{name}: ' if name else ''}{name_of(given)}" for name, given in self._given.items()
        )

    @cached_property
    def _first(self) -> dict[str | None, Instance]:
        """One of each, to learn its methods from."""
        first = {name: self._make(name) for name in self._given}
        for instance in first.values():
            self.release(instance)
        return first

    def schemas(self, row: PromptRow) -> Sequence[ToolSchema]:
        return self._first[self._name_in(row)].tools.schemas

    @property
    def has_tools(self) -> bool:
        return any(instance.tools.schemas for instance in self._first.values())

    def rewards(self) -> list[Function]:
        """One for each class that has a `get_reward`."""
        classes = dict.fromkeys(type(instance.environment) for instance in self._first.values())
        return [_reward_of(cls, self._earned) for cls in classes if hasattr(cls, "get_reward")]

    def check(self, rows: Sequence[PromptRow], columns: Collection[str]) -> None:
        for row in rows:
            environment = self._first[self._name_in(row)].environment
            try:
                inspect.signature(environment.reset).bind(**self._reset_arguments(environment, row, columns))
            except TypeError as error:
                raise CraftError(
                    f"{KEY}: {type(environment).__name__}.reset cannot be called with {row.where}: {error}. "
                    f"It is given {', '.join(['prompt', *columns])}."
                ) from error

    def begin(self, row: PromptRow, columns: Collection[str]) -> tuple[Instance, str]:
        """An object that has been reset for the row, and the text that it adds to the prompt."""
        name = self._name_in(row)
        try:
            instance = self._idle[name].pop()
        except IndexError:
            instance = self._make(name)
        self._earned.pop(id(instance.environment), None)
        arguments = deepcopy(self._reset_arguments(instance.environment, row, columns))
        opening = begun(instance.environment.reset(**arguments)).result()
        if not isinstance(opening, str | None):
            raise FatalFault(
                f"{KEY}: {type(instance.environment).__name__}.reset returned {opening!r:.60} "
                f"for {row.where}. It must return text or None."
            )
        return instance, opening or ""

    def release(self, instance: Instance) -> None:
        """A call that ran out of time may still be changing its object."""
        if not instance.tools.timed_out:
            self._idle[instance.name].append(instance)

    def _name_in(self, row: PromptRow) -> str | None:
        if None in self._given:
            return None
        if (name := str(row.columns.get("environment"))) not in self._given:
            raise CraftError(
                f"{row.where}: the column environment is {name:.60}, and {KEY} has no factory of that name. "
                f"It has {', '.join(map(str, self._given))}."
            )
        return name

    def _reset_arguments(self, environment: Any, row: PromptRow, columns: Collection[str]) -> dict[str, Any]:
        cells = {name: row.columns.get(column_name(name)) for name in columns} | {"prompt": row.prompt}
        if None not in self._given:
            cells = {name: cell for name, cell in cells.items() if column_name(name) != "environment"}
        parameters = inspect.signature(environment.reset).parameters
        by_plain_name = {column_name(name): cell for name, cell in cells.items()}
        named = {
            name: by_plain_name[column_name(name)]
            for name in parameters
            if column_name(name) in by_plain_name
        }
        return cells | named if any(p.kind == p.VAR_KEYWORD for p in parameters.values()) else named

    def _make(self, name: str | None) -> Instance:
        target, arguments = taken_apart(KEY, self._given[name])
        factory, setting = partial(find_function(KEY, target), **arguments), f"{KEY}={name_of(target)}"
        try:
            environment = factory()
        except USERS_FAULTS as error:
            raise CraftError(f"{setting} raised {describe(error)}.") from error
        if not callable(getattr(environment, "reset", None)):
            raise CraftError(f"{setting} makes a {type(environment).__name__}, which has no method reset.")
        # From the class, as looking at the object would run its properties.
        methods = (method for method, _ in inspect.getmembers(type(environment), inspect.isfunction))
        own = [getattr(environment, m) for m in methods if not m.startswith("_") and m not in _NOT_TOOLS]
        try:
            return Instance(name, environment, Tools([*self._tools, *own], self._rules))
        except CraftError as error:
            raise CraftError(
                f"{error} Each method of {setting} is a tool, unless its name begins with an underscore."
            ) from error


def _reward_of(cls: type[Any], earned: dict[int, Future[Any]]) -> Function:
    def reward(environments: Sequence[Any]) -> list[Any]:
        for own in (own for own in environments if type(own) is cls):
            if id(own) not in earned or (earned[id(own)].done() and earned[id(own)].exception()):
                earned[id(own)] = begun(own.get_reward())
        return [earned[id(own)].result() if type(own) is cls else None for own in environments]

    reward.__module__, reward.__name__ = cls.__module__, cls.__name__
    return reward
