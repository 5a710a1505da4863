"""Reward functions, called as TRL's GRPOTrainer calls them."""

import inspect
import logging
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from statistics import fmean
from typing import Any, NamedTuple

from craft.envs.base import StepCount
from craft.envs.prompts.completions import completion, completion_ids
from craft.envs.prompts.functions import Function, begun, describe, find_function, name_of
from craft.envs.prompts.rows import PromptRow
from craft.episode import Episode
from craft.errors import CraftError, EnvironmentUnavailable
from craft.files.tables import column_name

log = logging.getLogger(__name__)

_GIVEN = ("prompts", "completions", "completion_ids", "trainer_state", "log_extra", "log_metric")


class Verdict(NamedTuple):
    """What one function made of one completion."""

    score: float | None
    feedback: str = ""


class Reward:
    def __init__(self, key: str, function: str | Function, columns: Collection[str]) -> None:
        """`columns` are those of all the rows, as `column_name` gives them."""
        self.setting, self.function = f"{key}={name_of(function)}", find_function(key, function)
        if isinstance(self.function, type):
            raise CraftError(f"{self.setting} is a class. Give an instance of it, or a function.")
        if hasattr(self.function, "save_pretrained"):
            raise CraftError(f"{self.setting} is a model. Give a function that scores completions with it.")
        parameters = inspect.signature(self.function).parameters.values()
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        self._named, self._takes_all = (
            [p.name for p in named],
            any(p.kind == p.VAR_KEYWORD for p in parameters),
        )
        for parameter in named:
            known = column_name(parameter.name) in {*_GIVEN, *columns}
            if parameter.default is parameter.empty and not known:
                raise CraftError(
                    f"{self.setting} takes {parameter.name!r}, which is not a column. It can take "
                    f"{', '.join([*_GIVEN[:3], *columns])}: each a list, with an entry for each completion."
                )

    def begin(self, given: Mapping[str, Any]) -> Any:
        """A column is also found under a name that differs in case or spacing."""
        found = {name: given[column_name(name)] for name in self._named if column_name(name) in given}
        return begun(self.function(**{**given, **found} if self._takes_all else found))

    def checked(self, returned: Any, rows: Sequence[PromptRow]) -> list[Verdict]:
        values = returned.tolist() if hasattr(returned, "tolist") else returned
        if not isinstance(values, list | tuple) or len(values) != len(rows):
            what = f"a list of {len(values)}" if isinstance(values, list | tuple) else f"{values!r:.60}"
            raise CraftError(
                f"{self.setting} returned {what} for {len(rows)} completions, the first of them for "
                f"{rows[0].where}. It must return a list with one reward for each."
            )
        return [self._verdict(value, row) for value, row in zip(values, rows, strict=True)]

    def _verdict(self, value: Any, row: PromptRow) -> Verdict:
        if isinstance(value, Mapping) and "score" in value:
            return Verdict(self._number(value["score"], row), str(value.get("feedback") or ""))
        return Verdict(self._number(value, row))

    def _number(self, value: Any, row: PromptRow) -> float | None:
        try:
            if value is None or math.isfinite(value):
                return None if value is None else float(value)
        except (TypeError, ValueError, OverflowError):
            pass
        raise CraftError(
            f"{self.setting} returned {value!r:.60} for {row.where}. "
            'A reward is a finite number, {"score": ..., "feedback": ...}, '
            "or None where the function does not apply."
        )


@contextmanager
def _blamed_on(reward: Reward, rows: Sequence[PromptRow]) -> Iterator[None]:
    try:
        yield
    except EnvironmentUnavailable:
        raise
    except (Exception, SystemExit) as error:
        raise CraftError(
            f"{reward.setting} raised {describe(error)}, on {len(rows)} completions, "
            f"the first of them for {rows[0].where}."
        ) from error


def _arguments(
    episodes: Sequence[Episode], columns: Collection[str], progress: StepCount, runs_tools: bool
) -> dict[str, Any]:
    from transformers import TrainerState

    rows: list[PromptRow] = [episode.task.data for episode in episodes]
    of_rows: dict[str, Any] = {
        spelling: [row.columns.get(column_name(name)) for row in rows]
        for name in columns
        for spelling in (name, column_name(name))
        if column_name(name) != "completion"
    }
    of_rows["prompts"] = [row.prompt for row in rows]
    return {
        **deepcopy(of_rows),  # A function that changes a row must not change the next step's.
        "completions": [completion(episode, runs_tools) for episode in episodes],
        "completion_ids": [completion_ids(episode) for episode in episodes],
        "trainer_state": TrainerState(global_step=progress.steps_done, max_steps=progress.steps),
        "log_extra": lambda column, values: None,
    }


def _call_all(
    rewards: Sequence[Reward], given: Mapping[str, Any], rows: Sequence[PromptRow]
) -> list[list[Verdict]]:
    """Async functions run together."""
    running, values = [], []
    for reward in rewards:
        with _blamed_on(reward, rows):
            running.append(reward.begin(given))
    for reward, future in zip(rewards, running, strict=True):
        with _blamed_on(reward, rows):
            returned = future.result()
            returned = list(returned) if isinstance(returned, Iterator) else returned
        values.append(reward.checked(returned, rows))
    return values


class Rewards:
    """The weighted sum of several functions, and what counts as success."""

    def __init__(
        self,
        functions: Sequence[str | Function],
        weights: list[float] | None,
        success: str | Function | None,
        success_at: float,
    ) -> None:
        self._functions, self._success, self._success_at = functions, success, success_at
        self._names = [name_of(function) for function in functions]
        self._weights = [1.0] * len(functions) if weights is None else weights
        self._loaded: list[Reward] = []
        self._decides: int | None = None
        """Which of `_loaded` decides success. It follows the rewards if it is not one of them."""
        if not functions:
            raise CraftError("env=prompts needs env.reward: a function, as module.function.")
        if any(functions.count(function) > 1 for function in functions):
            raise CraftError("env.reward names a function twice. Use env.reward_weights.")
        if len(self._weights) != len(functions):
            raise CraftError("env.reward_weights must have one weight for each function in env.reward.")

    def facts(self) -> dict[str, str]:
        terms = (f"{weight:g} x {name}" for weight, name in zip(self._weights, self._names, strict=True))
        facts = {"reward": " + ".join(terms)}
        return facts if self._success is None else facts | {"success": name_of(self._success)}

    def load(self, columns: Collection[str]) -> None:
        """Imports the functions. A column that one needs must be among `columns`."""
        if self._loaded:
            return
        loaded = [Reward("env.reward", function, columns) for function in self._functions]
        if self._success in self._labels:
            self._decides = self._labels.index(str(self._success))
        elif self._success is not None:
            own = Reward("env.success", self._success, columns)
            if all(reward.function != own.function for reward in loaded):
                loaded.append(own)
            self._decides = [reward.function for reward in loaded].index(own.function)
        elif len(loaded) > 1:
            log.warning(
                "An episode counts as a success if %s, the first in env.reward, gives at least %g "
                "(env.success_at). Name the function that should decide with env.success: one of %s.",
                self._labels[0],
                self._success_at,
                ", ".join(self._labels),
            )
        self._loaded = loaded

    @property
    def _labels(self) -> list[str]:
        """The shortest names that tell the functions apart. Those that share a whole name are numbered."""
        short = [name.rpartition(".")[2] for name in self._names]
        numbered = [f"{name}_{n}" if short.count(name) > 1 else name for n, name in enumerate(short, 1)]
        choices = (short, self._names, numbered, [f"{name}_{n}" for n, name in enumerate(short, 1)])
        return next(labels for labels in choices if len(set(labels)) == len(labels))

    def judge(
        self, episodes: Sequence[Episode], columns: Collection[str], progress: StepCount, runs_tools: bool
    ) -> list[Episode | None]:
        logged: dict[str, list[float]] = defaultdict(list)
        given = _arguments(episodes, columns, progress, runs_tools)
        given["log_metric"] = lambda name, value: logged[str(name)].append(float(value))
        values = _call_all(self._loaded, given, [episode.task.data for episode in episodes])
        means = {f"logged/{name}": fmean(numbers) for name, numbers in logged.items()}
        return [
            self._judged(episode, own, means)
            for episode, own in zip(episodes, zip(*values, strict=True), strict=True)
        ]

    def _judged(
        self, episode: Episode, verdicts: Sequence[Verdict], logged: dict[str, float]
    ) -> Episode | None:
        values = [verdict.score for verdict in verdicts]
        terms = zip(self._labels, self._weights, values[: len(self._weights)], strict=True)
        apply = [(label, weight, value) for label, weight, value in terms if value is not None]
        if not apply:
            return None
        deciding = apply[0][2] if self._decides is None else values[self._decides]
        return replace(
            episode,
            reward=sum(weight * value for _, weight, value in apply),
            success=deciding is not None and deciding >= self._success_at,
            feedback="\n".join(verdict.feedback for verdict in verdicts if verdict.feedback.strip()),
            figures=episode.figures | {f"reward/{label}": value for label, _, value in apply} | logged,
        )
