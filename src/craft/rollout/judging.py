"""Has the environment judge played episodes, and gives those that failed their reward."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace

from craft.envs import Environment
from craft.envs.base import StepCount
from craft.envs.batches import Places, answers_to, second_answers, siblings_in
from craft.envs.outages import FatalFault, patiently
from craft.episode import Episode


def has_judge(env: Environment) -> bool:
    return type(env).judge is not Environment.judge


def require_finite(reward: float, score: float | None, source: str) -> None:
    for name, value in (("reward", reward), ("score", score or 0.0)):
        if not math.isfinite(value):
            raise FatalFault(f"{source} gave a {name} of {value}. It must be a finite number.")


def _copied(episode: Episode) -> Episode:
    """A judge may change what it is given, and may be asked again."""
    turns = list(map(copy, episode.turns))
    return replace(episode, turns=turns, figures=dict(episode.figures))


def judge(env: Environment, episodes: Sequence[Episode], progress: StepCount) -> list[Episode]:
    """One for each of the episodes, which stay as they are."""
    name = f"{type(env).__name__}.judge"
    shown = [n for n, episode in enumerate(episodes) if not episode.failure or env.judges_failures]
    results = [replace(_copied(episode), state=None) for episode in episodes]

    def ask(places: Places) -> list[Episode | None]:
        returned = patiently(
            lambda: env.judge([_copied(episodes[shown[n]]) for n in places], progress),
            env.outage_retries,
            name,
        )
        entries = [] if returned is None else list(returned)
        if len(entries) != len(places) or not all(isinstance(entry, Episode | None) for entry in entries):
            raise FatalFault(f"{name} must return an episode or None for each of the {len(places)} it gets.")
        return [None if entry is None or entry.reward is None else entry for entry in entries]

    if has_judge(env) and shown:
        groups = siblings_in([episodes[n] for n in shown])
        answers = answers_to(ask, groups)
        answers |= second_answers(ask, groups, [n for n, answer in answers.items() if answer is None])
        for n, answer in answers.items():
            if results[shown[n]].failure:
                continue
            if isinstance(answer, Episode):
                results[shown[n]] = answer
            elif answer is None:
                results[shown[n]].fail(f"{name} gave it no score", unscored=True)
            else:
                results[shown[n]].fail(f"{name} raised {type(answer).__name__}: {answer}")
    for episode in results:
        require_finite(episode.reward, episode.score, f"On task {episode.task.id}, {type(env).__name__}")
    return results


@dataclass
class Rounds:
    """A rank's groups, where a method plays them in several rounds and reads the rewards in between.

    Each round's verdict is on all that has been played so far, so the last one is on whole groups.
    """

    fill_to: int = 0
    """A shorter group repeats its episodes up to this size, for a judge that counts on whole groups."""
    _played: list[list[Episode]] = field(default_factory=list)
    _judged: list[list[Episode]] = field(default_factory=list)

    def add(self, env: Environment, new: Sequence[list[Episode]], progress: StepCount) -> list[list[Episode]]:
        """`new` has an entry for each group. So has the result, with the earlier rounds' episodes too."""
        self._played = _joined(self._played, new)
        has_state = any(episode.state is not None for group in self._played for episode in group)
        if has_state and not env.judge_keeps_state:  # It may close what the state holds.
            self._judged = _joined(self._judged, _judge_groups(env, new, progress, 0))
        else:
            self._judged = _judge_groups(env, self._played, progress, self.fill_to)
        return self._judged


def _joined(earlier: Sequence[list[Episode]], new: Sequence[list[Episode]]) -> list[list[Episode]]:
    return [old + own for old, own in zip(earlier or [[]] * len(new), new, strict=True)]


def _judge_groups(
    env: Environment, groups: Sequence[list[Episode]], progress: StepCount, fill_to: int
) -> list[list[Episode]]:
    filled = [(group * max(fill_to, 1))[: max(fill_to, len(group))] for group in groups]
    judged = iter(judge(env, [episode for group in filled for episode in group], progress))
    return [[next(judged) for _ in full][: len(group)] for group, full in zip(groups, filled, strict=True)]


def settle_failures(episodes: Sequence[Episode]) -> None:
    """No failed episode is left better off than a wrong answer, whatever the sign of the rewards."""
    scored = [episode for episode in episodes if not episode.failure]
    floor = min([0.0, *(episode.reward for episode in scored)])
    if any(episode.success and episode.reward == floor for episode in scored):
        floor -= 1  # Even a right answer earns that little.
    for places in siblings_in(episodes):
        group = [episodes[place] for place in places]
        siblings = [episode for episode in group if not episode.failure]
        worst = min(siblings, key=lambda episode: episode.reward, default=None)
        for episode in (episode for episode in group if episode.failure):
            if episode.unscored and worst and not worst.success:
                episode.reward, episode.figures = worst.reward, worst.figures | episode.figures
            else:
                episode.reward = min(floor, episode.reward)
                alike = siblings or [other for other in scored if other.task.kind == episode.task.kind]
                episode.figures = _lowest_parts(alike) | episode.figures
            episode.success, episode.score = False, None if episode.score is None else 0.0


def _lowest_parts(episodes: Sequence[Episode]) -> dict[str, float]:
    """So that no reward function's mean is one over the survivors."""
    lowest: dict[str, float] = {}
    for name, value in (figure for episode in episodes for figure in episode.figures.items()):
        if name.startswith("reward/") or (name.startswith("logged/") and name.count("/") > 1):
            lowest[name] = min(value, lowest.get(name, 0.0))
    return lowest
