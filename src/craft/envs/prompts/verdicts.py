"""What one reward function makes of a batch of episodes."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from craft.envs.batches import Places, answers_to, second_answers, siblings_in
from craft.envs.outages import patiently
from craft.envs.prompts.functions import describe
from craft.envs.prompts.reward_forms import Pending, Reward
from craft.envs.prompts.rows import PromptRow
from craft.envs.prompts.sources import plain
from craft.episode import Episode
from craft.errors import CraftError


class Verdict(NamedTuple):
    """What one function made of one completion."""

    score: float | None
    feedback: str = ""
    figures: Mapping[str, float] = {}
    error: str = ""
    """What it raised on this completion."""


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
    if isinstance(value, BaseException):
        return Verdict(None, error=f"{setting} raised {describe(value)}")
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


class Scoring:
    """The first call begins at once, so that async functions overlap."""

    def __init__(
        self,
        reward: Reward,
        episodes: Sequence[Episode],
        arguments: Callable[[Places], Mapping[str, Any]],
        retries: int,
    ) -> None:
        self.reward, self._episodes, self._arguments, self._retries = reward, episodes, arguments, retries
        self._groups = siblings_in(episodes)
        self._first = [self._begin(range(len(episodes)))]
        self.verdicts: list[Verdict] = []

    def finish(self) -> None:
        answers = answers_to(self._ask, self._groups)
        self.verdicts = [
            answer
            if isinstance(answer, Verdict)
            else _verdict(self.reward.setting, answer, episode.task.data)
            for place, episode in enumerate(self._episodes)
            for answer in [answers[place]]
        ]

    def ask_again(self, places: Places) -> None:
        missing = [place for place in places if self.verdicts[place] == Verdict(None)]
        for place, verdict in second_answers(self._ask, self._groups, missing).items():
            self.verdicts[place] = verdict

    @property
    def scored(self) -> set[int]:
        return {place for place, verdict in enumerate(self.verdicts) if verdict.score is not None}

    @property
    def gaps(self) -> set[int]:
        """Where it gave no score although it applies to the row, as it has scored a sibling."""
        scored = self.scored
        return {place for group in self._groups if scored.intersection(group) for place in group} - scored

    def _begin(self, places: Places) -> Pending:
        return self.reward.begin(self._arguments(places), [self._episodes[place] for place in places])

    def _ask(self, places: Places) -> list[Verdict]:
        def call() -> Any:
            return (self._first.pop() if self._first else self._begin(places))()

        returned = patiently(call, self._retries, self.reward.setting)
        return _verdicts(self.reward.setting, returned, [self._episodes[place].task.data for place in places])
