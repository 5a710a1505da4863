"""The sum of a run's rewards, and what counts as success."""

import logging
import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from craft.envs.base import StepCount
from craft.envs.prompts.completions import completion, completion_ids
from craft.envs.prompts.functions import Given, name_of
from craft.envs.prompts.reward_forms import Reward, model_in, reward_from
from craft.envs.prompts.rows import PromptRow
from craft.envs.prompts.sources import plain
from craft.episode import Episode
from craft.errors import CraftError
from craft.files.tables import column_name

log = logging.getLogger(__name__)


class Verdict(NamedTuple):
    """What one function made of one completion."""

    score: float | None
    feedback: str = ""
    figures: Mapping[str, float] = {}


def _verdicts(setting: str, returned: Any, rows: Sequence[PromptRow]) -> list[Verdict]:
    values = returned.tolist() if hasattr(returned, "tolist") else returned
    if not isinstance(values, list | tuple) or len(values) != len(rows):
        what = f"a list of {len(values)}" if isinstance(values, list | tuple) else f"{values!r:.60}"
        raise CraftError(
            f"{setting} returned {what} for {len(rows)} completions, the first of them for "
            f"{rows[0].where}. It must return a list with one reward for each."
        )
    return [_verdict(setting, value, row) for value, row in zip(values, rows, strict=True)]


def _verdict(setting: str, value: Any, row: PromptRow) -> Verdict:
    if not (isinstance(value, Mapping) and "score" in value):
        return Verdict(_number(setting, value, row))
    others = {str(name): plain(part) for name, part in value.items() if name not in ("score", "feedback")}
    # Metrics are float32, and a figure that is not finite would spoil its mean.
    figures = {name: float(x) for name, x in others.items() if isinstance(x, int | float) and abs(x) < 1e38}
    return Verdict(_number(setting, value["score"], row), str(value.get("feedback") or ""), figures)


def _number(setting: str, value: Any, row: PromptRow) -> float | None:
    try:
        if value is None or math.isfinite(value):
            return None if value is None else float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise CraftError(
        f"{setting} returned {value!r:.60} for {row.where}. "
        'A reward is a finite number, {"score": ..., "feedback": ...}, '
        "or None where the function does not apply."
    )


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


class Rewards:
    """The weighted sum of several functions, and what counts as success."""

    def __init__(
        self,
        functions: Sequence[Given],
        weights: list[float] | None,
        success: Given | None,
        success_at: float,
    ) -> None:
        self._functions, self._success, self._success_at = functions, success, success_at
        self._names = [name_of(function) for function in functions]
        self._weights = [1.0] * len(functions) if weights is None else weights
        self._models = [model_in("env.reward", function) for function in functions]
        self._loaded: list[Reward] = []
        self._decides: int | None = None
        """Which of `_loaded` decides success. It follows the rewards if it is not one of them."""
        if not functions:
            raise CraftError("env=prompts needs env.reward: a function, as module.function.")
        if any(functions.count(function) > 1 for function in functions):
            raise CraftError(
                "env.reward names a function twice. Name it once, and give it more weight with "
                "env.reward_weights."
            )
        if len(self._weights) != len(functions):
            raise CraftError("env.reward_weights must have one weight for each function in env.reward.")

    def facts(self) -> dict[str, str]:
        terms = (f"{weight:g} x {name}" for weight, name in zip(self._weights, self._names, strict=True))
        facts = {"reward": " + ".join(terms)}
        for name, model in zip(self._names, self._models, strict=True):
            facts |= {f"reward model {name}": model.version()} if model else {}
        return facts if self._success is None else facts | {"success": name_of(self._success)}

    def load(self, columns: Collection[str], rows: Sequence[PromptRow] = ()) -> None:
        """Imports the functions. What one needs must be among `columns`, and in each of `rows`."""
        if self._loaded:
            return
        loaded = [
            Reward(f"env.reward={name}", model, {}) if model else reward_from("env.reward", given, columns)
            for name, given, model in zip(self._names, self._functions, self._models, strict=True)
        ]
        if self._success in self._labels:
            self._decides = self._labels.index(str(self._success))
        elif self._success in self._functions:
            self._decides = self._functions.index(self._success)
        elif self._success is not None:
            own = reward_from("env.success", self._success, columns)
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
        for reward in loaded:
            reward.check(columns, rows)
        self._loaded = loaded

    @property
    def _labels(self) -> list[str]:
        """The shortest names that tell the functions apart. Those that share a whole name are numbered."""
        pairs = zip(self._names, self._models, strict=True)
        whole = [Path(name).name if model else name.partition("(")[0] for name, model in pairs]
        short = [
            name if model else name.rpartition(".")[2]
            for name, model in zip(whole, self._models, strict=True)
        ]
        numbered = [f"{name}_{n}" if short.count(name) > 1 else name for n, name in enumerate(short, 1)]
        choices = (short, whole, numbered, [f"{name}_{n}" for n, name in enumerate(short, 1)])
        return next(labels for labels in choices if len(set(labels)) == len(labels))

    def judge(
        self,
        episodes: Sequence[Episode],
        columns: Collection[str],
        progress: StepCount,
        runs_tools: bool,
        **others: list[Any],
    ) -> list[Episode | None]:
        """`others` are further arguments for the functions, each with an entry for each episode."""
        logged: dict[str, list[float]] = defaultdict(list)
        given = _arguments(episodes, columns, progress, runs_tools) | others
        given["log_metric"] = lambda name, value: logged[str(name)].append(float(value))
        pending = [(reward, reward.begin(given, episodes)) for reward in self._loaded]  # Async ones overlap.
        rows = [episode.task.data for episode in episodes]
        values = [_verdicts(reward.setting, result(), rows) for reward, result in pending]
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
        figures = {f"reward/{label}": value for label, _, value in apply}
        for label, verdict in zip(self._labels, verdicts, strict=False):
            figures |= {f"logged/{label}/{name}": value for name, value in verdict.figures.items()}
        return replace(
            episode,
            reward=sum(weight * value for _, weight, value in apply),
            success=deciding is not None and deciding >= self._success_at,
            feedback="\n".join(verdict.feedback for verdict in verdicts if verdict.feedback.strip()),
            figures=episode.figures | figures | logged,
        )
