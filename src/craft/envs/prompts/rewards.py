"""The sum of a run's rewards, and what counts as success."""

import logging
from collections import defaultdict
from collections.abc import Collection, Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

from craft.envs.base import StepCount
from craft.envs.batches import Places
from craft.envs.prompts.completions import completion, completion_ids
from craft.envs.prompts.functions import Given, name_of
from craft.envs.prompts.reward_forms import Reward, SolutionScore, model_in, reward_from
from craft.envs.prompts.rows import PromptRow
from craft.envs.prompts.verdicts import Scoring, Verdict
from craft.episode import Episode
from craft.errors import CraftError
from craft.files.tables import column_name

log = logging.getLogger(__name__)

_MAX_UNDECIDED = 512
"""Episodes from the start of a job. If no success has been decided by then, the function has a fault."""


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
        self._undecided: int | None = 0
        """How many episodes have been judged, until the first one's success is decided."""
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
                "(env.success_at). Name the function that should decide with env.success: one of %s. In a "
                "mix, a row to which that one does not apply is decided by its own function.",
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
        retries: int = 0,
        **others: list[Any],
    ) -> list[Episode]:
        """`others` are further arguments for the functions, each with an entry for each episode."""
        logged: dict[str, list[float]] = defaultdict(list)

        def arguments(places: Places) -> dict[str, Any]:
            given = _arguments([episodes[place] for place in places], columns, progress, runs_tools)
            given |= {name: [values[place] for place in places] for name, values in others.items()}
            return given | {"log_metric": lambda name, value: logged[str(name)].append(float(value))}

        scorings = [Scoring(reward, episodes, arguments, retries) for reward in self._loaded]
        for scoring in scorings:
            scoring.finish()
        undecided = set(range(len(episodes))) - self._deciding(scorings, episodes, [*columns, *others]).keys()
        for number, scoring in enumerate(scorings):
            scoring.ask_again(sorted(scoring.gaps | (undecided if number == (self._decides or 0) else set())))

        deciding = self._deciding(scorings, episodes, [*columns, *others])
        self._require_decisions(scorings[self._decides or 0].reward, len(episodes), bool(deciding))
        means = {f"logged/{name}": fmean(numbers) for name, numbers in logged.items()}
        judged = [
            self._judged(
                episode, [scoring.verdicts[place] for scoring in scorings], deciding.get(place, False), means
            )
            for place, episode in enumerate(episodes)
        ]
        for scoring in scorings[: len(self._weights)]:
            for place in scoring.gaps:
                judged[place].fail(f"{scoring.reward.setting} scored its siblings, and not it", unscored=True)
        return judged

    def _require_decisions(self, reward: Reward, episodes: int, any_decided: bool) -> None:
        """Or else a run could go on for days on its bonuses alone."""
        self._undecided = None if any_decided or self._undecided is None else self._undecided + episodes
        if self._undecided and self._undecided >= _MAX_UNDECIDED:
            raise CraftError(
                f"{reward.setting} decides success, and has returned None for all {self._undecided} episodes "
                "so far. It must return a number for a wrong reply too."
            )

    def _deciding(
        self, scorings: Sequence[Scoring], episodes: Sequence[Episode], columns: Collection[str]
    ) -> dict[int, bool]:
        """Whether each episode has succeeded, where a function has decided that.

        In a mix, another task's own function stands in for the deciding one. A bonus beside it never does.
        """
        first = scorings[self._decides or 0]
        scored = first.scored
        needed = {scoring: scoring.reward.columns_in(columns) - {"environments"} for scoring in scorings}
        of_other_tasks = [
            other
            for other in scorings
            if scored.isdisjoint(other.scored) and (scored or other.reward.columns_in(columns))
        ]
        deciding = {}
        for place, episode in enumerate(episodes):
            cells = episode.task.data.columns
            fitting = [s for s in scorings if all(cells.get(name) is not None for name in needed[s])]
            ranked = [first, *of_other_tasks]
            if first not in fitting:  # A function that reads no column is a bonus, if another reads this row.
                ranked += [other for other in fitting if needed[other]] or fitting
            if own := next((other for other in ranked if other.verdicts[place].score is not None), None):
                deciding[place] = self._succeeds(own.reward, own.verdicts[place])
        return deciding

    def _succeeds(self, reward: Reward, verdict: Verdict) -> bool:
        """verl reports a scorer's `acc`, as its score may hold a bonus or a penalty."""
        if isinstance(reward, SolutionScore) and "acc" in verdict.figures and self._success_at == 1:
            return verdict.figures["acc"] >= 1
        return verdict.score is not None and verdict.score >= self._success_at

    def _judged(
        self, episode: Episode, verdicts: Sequence[Verdict], success: bool, logged: dict[str, float]
    ) -> Episode:
        terms = zip(self._labels, self._weights, verdicts, strict=False)
        apply = [(label, weight, own.score) for label, weight, own in terms if own.score is not None]
        figures = {f"reward/{label}": value for label, _, value in apply}
        for label, verdict in zip(self._labels, verdicts, strict=False):
            figures |= {f"logged/{label}/{name}": value for name, value in verdict.figures.items()}
        judged = replace(
            episode,
            reward=sum(weight * value for _, weight, value in apply),
            success=success,
            feedback="\n".join(verdict.feedback for verdict in verdicts if verdict.feedback.strip()),
            figures=episode.figures | figures | logged,
        )
        if error := next(filter(None, (verdict.error for verdict in verdicts)), None):
            judged.fail(error)
        elif not apply:
            judged.fail("no function in env.reward gave it a score", unscored=True)
        return judged
