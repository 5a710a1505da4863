"""Reward functions, called as TRL's GRPOTrainer calls them."""

import inspect
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from statistics import fmean
from typing import Any

from craft.envs.base import Progress
from craft.envs.prompts.functions import Function, begun, describe, find_function, name_of
from craft.envs.prompts.rows import PromptRow
from craft.episode import Episode, Message
from craft.errors import CraftError, EnvironmentUnavailable
from craft.files.tables import column_name

_GIVEN = ("prompts", "completions", "completion_ids", "trainer_state", "log_extra", "log_metric")


def _completion(episode: Episode) -> str | list[Message]:
    """Text for a text prompt; for messages, all the replies and the tools' results between them."""
    if isinstance(episode.task.data.prompt, str):
        return episode.turns[-1].response
    messages = [message for turn in episode.turns for message in (*turn.messages, turn.answer or {})]
    since = messages[len(episode.turns[0].messages) :]
    return [{key: value for key, value in message.items() if key != "tool_call_id"} for message in since]


def _completion_ids(episode: Episode) -> list[int]:
    first, last = episode.turns[0], episode.turns[-1]
    return last.prompt_ids[len(first.prompt_ids) :].tolist() + last.token_ids.tolist()


class Reward:
    def __init__(self, function: str | Function, columns: Collection[str]) -> None:
        """`columns` are those of all the rows, as `column_name` gives them."""
        self.name, self._function = name_of(function), find_function("env.reward", function)
        parameters = inspect.signature(self._function).parameters.values()
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        self._named, self._takes_all = (
            [p.name for p in named],
            any(p.kind == p.VAR_KEYWORD for p in parameters),
        )
        for parameter in named:
            if parameter.default is parameter.empty and column_name(parameter.name) not in {
                *_GIVEN,
                *columns,
            }:
                raise CraftError(
                    f"env.reward={self.name} takes {parameter.name!r}, which is not a column. It can take "
                    f"{', '.join([*_GIVEN[:3], *columns])}: each a list, with an entry for each completion."
                )

    def begin(self, given: Mapping[str, Any]) -> Any:
        """A column is also found under a name that differs in case or spacing."""
        found = {name: given[column_name(name)] for name in self._named if column_name(name) in given}
        return begun(self._function(**{**given, **found} if self._takes_all else found))

    def checked(self, returned: Any, rows: Sequence[PromptRow]) -> list[float | None]:
        values = returned.tolist() if hasattr(returned, "tolist") else returned
        if not isinstance(values, list | tuple) or len(values) != len(rows):
            what = f"a list of {len(values)}" if isinstance(values, list | tuple) else f"{values!r:.60}"
            raise CraftError(
                f"env.reward={self.name} returned {what} for {len(rows)} completions, the first of them for "
                f"{rows[0].where}. It must return a list with one reward for each."
            )
        return [self._number(value, row) for value, row in zip(values, rows, strict=True)]

    def _number(self, value: Any, row: PromptRow) -> float | None:
        try:
            if value is None or math.isfinite(value):
                return None if value is None else float(value)
        except (TypeError, ValueError, OverflowError):
            pass
        raise CraftError(
            f"env.reward={self.name} returned {value!r:.60} for {row.where}. "
            "A reward is a finite number, or None where the function does not apply."
        )


@contextmanager
def _blamed_on(reward: Reward, rows: Sequence[PromptRow]) -> Iterator[None]:
    try:
        yield
    except EnvironmentUnavailable:
        raise
    except (Exception, SystemExit) as error:
        raise CraftError(
            f"env.reward={reward.name} raised {describe(error)}, on {len(rows)} completions, "
            f"the first of them for {rows[0].where}."
        ) from error


def call_rewards(
    rewards: Sequence[Reward], episodes: Sequence[Episode], columns: Collection[str], progress: Progress
) -> tuple[list[list[float | None]], dict[str, float]]:
    """Each function's rewards, and the means of what they gave to `log_metric`."""
    from transformers import TrainerState

    rows: list[PromptRow] = [episode.task.data for episode in episodes]
    given: dict[str, Any] = {
        spelling: [row.columns.get(column_name(name)) for row in rows]
        for name in columns
        for spelling in (name, column_name(name))
        if column_name(name) != "completion"
    }
    given["prompts"] = [row.prompt for row in rows]
    given["completions"] = [_completion(episode) for episode in episodes]
    given = deepcopy(given)  # A function that changes a row must not change the next step's.
    logged: dict[str, list[float]] = defaultdict(list)
    given |= {
        "completion_ids": [_completion_ids(episode) for episode in episodes],
        "trainer_state": TrainerState(global_step=progress.steps_done, max_steps=progress.steps),
        "log_metric": lambda name, value: logged[str(name)].append(float(value)),
        "log_extra": lambda column, values: None,
    }
    running, values = [], []
    for reward in rewards:
        with _blamed_on(reward, rows):
            running.append(reward.begin(given))
    for reward, future in zip(rewards, running, strict=True):
        with _blamed_on(reward, rows):
            returned = future.result()
        values.append(reward.checked(returned, rows))
    return values, {name: fmean(numbers) for name, numbers in logged.items()}


class Rewards:
    """The weighted sum of several functions, and what counts as success."""

    def __init__(
        self, functions: Sequence[str | Function], weights: list[float] | None, success_at: float
    ) -> None:
        self._functions, self._success_at = functions, success_at
        self._names = [name_of(function) for function in functions]
        self._weights = [1.0] * len(functions) if weights is None else weights
        self._loaded: list[Reward] = []
        if not functions:
            raise CraftError("env=prompts needs env.reward: a function, as module.function.")
        if any(functions.count(function) > 1 for function in functions):
            raise CraftError("env.reward names a function twice. Use env.reward_weights.")
        if len(self._weights) != len(functions):
            raise CraftError("env.reward_weights must have one weight for each function in env.reward.")

    def __str__(self) -> str:
        return " + ".join(
            f"{weight:g} x {name}" for weight, name in zip(self._weights, self._names, strict=True)
        )

    def load(self, columns: Collection[str]) -> None:
        """Imports the functions. A column that one needs must be among `columns`."""
        self._loaded = self._loaded or [Reward(function, columns) for function in self._functions]

    @property
    def _labels(self) -> list[str]:
        """The shortest names that tell the functions apart. Lambdas have none, so they are numbered."""
        short = [name.rpartition(".")[2] for name in self._names]
        numbered = [f"{name}_{number}" for number, name in enumerate(short, 1)]
        return next(labels for labels in (short, self._names, numbered) if len(set(labels)) == len(labels))

    def judge(
        self, episodes: Sequence[Episode], columns: Collection[str], progress: Progress
    ) -> list[Episode | None]:
        values, logged = call_rewards(self._loaded, episodes, columns, progress)
        judged: list[Episode | None] = []
        for episode, own in zip(episodes, zip(*values, strict=True), strict=True):
            terms = zip(self._labels, self._weights, own, strict=True)
            apply = [(label, weight, value) for label, weight, value in terms if value is not None]
            if not apply:
                judged.append(None)
                continue
            figures = episode.figures | {f"reward/{label}": value for label, _, value in apply}
            figures |= {f"logged/{name}": value for name, value in logged.items()}
            total = sum(weight * value for _, weight, value in apply)
            success = apply[0][2] >= self._success_at
            judged.append(replace(episode, reward=total, success=success, figures=figures))
        return judged
