"""Figures about episodes, as torchmetrics. Every rank holds all the episodes, so none is synchronised."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from statistics import NormalDist, fmean

import torch
from torch import Tensor
from torchmetrics import Metric

from craft.envs.tasks import is_held_out
from craft.episode import Episode
from craft.errors import CraftError

Figures = dict[str, float]
_Z = NormalDist().inv_cdf(0.975)


def split_by(episodes: Iterable[Episode], key: Callable[[Episode], str]) -> dict[str, list[Episode]]:
    parts = defaultdict(list)
    for episode in episodes:
        parts[key(episode)].append(episode)
    return parts


def by_task(episodes: Iterable[Episode]) -> list[list[Episode]]:
    """The episodes of a task's repeats are further tries at that task."""
    return list(split_by(episodes, lambda episode: episode.task.identity or episode.task.id).values())


def wilson_interval(rate: float, tasks: int) -> tuple[float, float]:
    """At 95%. It is on the safe side where a task's value lies between 0 and 1."""
    middle, spread = (
        rate + _Z**2 / (2 * tasks),
        _Z * math.sqrt(rate * (1 - rate) / tasks + (_Z / 2 / tasks) ** 2),
    )
    low, high = ((middle + sign * spread) / (1 + _Z**2 / tasks) for sign in (-1, 1))
    return low if rate > 0 else 0.0, high if rate < 1 else 1.0


class Mean(Metric):
    """Of the values that `read` finds in the episodes."""

    values: list[Tensor]

    def __init__(self, read: Callable[[Sequence[Episode]], Iterable[float]]) -> None:
        super().__init__()
        self._read = read
        self.add_state("values", [], dist_reduce_fx="cat")

    def update(self, episodes: Sequence[Episode]) -> None:
        self.values.append(torch.tensor(list(self._read(episodes)), dtype=torch.float64))

    def compute(self) -> Figures:
        values = torch.cat(self.values).tolist()
        return self._describe(values) if values else {}

    def _describe(self, values: list[float]) -> Figures:
        return {"": fmean(values)}


class PassAtK(Mean):
    """The chance that k of a task's episodes, drawn without replacement, hold a success. It is unbiased."""

    def __init__(self, k: int) -> None:
        def chance(played: list[Episode]) -> float:
            draws = math.comb(len(played), k)
            return (draws - math.comb(sum(not episode.success for episode in played), k)) / draws

        super().__init__(lambda episodes: [chance(own) for own in by_task(episodes) if len(own) >= k])

    def _describe(self, values: list[float]) -> Figures:
        low, high = wilson_interval(fmean(values), len(values))
        return {"": fmean(values), "_low": low, "_high": high}


def measure(metric: Metric, episodes: Sequence[Episode]) -> Tensor | Mapping[str, Tensor | float]:
    for part in metric.modules():
        if isinstance(part, Metric):
            part.distributed_available_fn = lambda: False
            part.reset()
    metric.update(episodes)
    return metric.compute()


def _measure_all(metrics: Mapping[str, Mean], episodes: Sequence[Episode]) -> Figures:
    found = {name: measure(metric, episodes) for name, metric in metrics.items()}
    return {name + end: float(value) for name in found for end, value in dict(found[name]).items()}


def _outcomes(episodes: Sequence[Episode], over_tasks: bool) -> Figures:
    """`over_tasks`, a task counts once however many of its episodes there are."""

    def mean(read: Callable[[Episode], float | None]) -> Mean:
        def values(played: Sequence[Episode]) -> list[float]:
            units = by_task(played) if over_tasks else [[episode] for episode in played]
            found = ([value for value in map(read, unit) if value is not None] for unit in units)
            return [fmean(own) for own in found if own]

        return Mean(values)

    metrics = {"success": mean(lambda e: e.success), "reward": mean(lambda e: e.reward)}
    if any(episode.score is not None for episode in episodes):
        metrics["score"] = mean(lambda e: e.score or 0.0)
    for name in sorted({name for episode in episodes for name in episode.figures}):
        metrics[name] = mean(lambda e, name=name: e.figures.get(name))  # type: ignore[misc]
    return _measure_all(metrics, episodes)


def training_metrics(episodes: Sequence[Episode]) -> Figures:
    metrics = {
        "turns": Mean(lambda played: (len(e.turns) for e in played)),
        "valid_actions": Mean(lambda played: (turn.valid for e in played for turn in e.turns)),
        "response_tokens": Mean(lambda played: (len(turn.token_ids) for e in played for turn in e.turns)),
    }
    figures = _outcomes(episodes, over_tasks=False) | _measure_all(metrics, episodes)
    if turns := [turn for episode in episodes for turn in episode.turns]:
        figures["shortened_prompts"] = sum(turn.shortened for turn in turns)
    return figures


def evaluation_metrics(episodes: Sequence[Episode], holdout: float, samples: int = 1) -> Figures:
    rates = {"success": PassAtK(1)}
    if samples > 1:
        rates |= {f"pass@{k}": PassAtK(k) for k in (*(2**n for n in range(samples.bit_length())), samples)}
    figures = (
        _outcomes(episodes, over_tasks=True)
        | {"tasks": len(by_task(episodes))}
        | _measure_all(rates, episodes)
    )
    if (kinds := split_by(episodes, lambda episode: episode.task.kind)).keys() != {""}:
        by_kind = {kind: _outcomes(kinds[kind], over_tasks=True)["success"] for kind in sorted(kinds)}
        figures["success_macro"] = fmean(by_kind.values())
        figures |= {f"success/{kind or 'other'}": rate for kind, rate in by_kind.items()}
    slices = split_by(episodes, lambda e: "held_out" if holdout and is_held_out(e.task, holdout) else "seen")
    if len(slices) == 2:
        for part in ("seen", "held_out"):
            figures |= {
                f"{name}_{part}": value for name, value in _outcomes(slices[part], over_tasks=True).items()
            }
        figures["ood_gap"] = figures["success_seen"] - figures["success_held_out"]
        if "score_seen" in figures and "score_held_out" in figures:
            figures["ood_score_gap"] = figures["score_seen"] - figures["score_held_out"]
    return figures


def with_users_metrics(
    figures: Figures, metrics: Mapping[str, Metric], episodes: Sequence[Episode]
) -> Figures:
    """A metric that computes a dict is logged as NAME/KEY."""
    added: Figures = {}
    for name, metric in metrics.items():
        value = measure(metric, episodes)
        parts = (
            {f"{name}/{key}": part for key, part in value.items()}
            if isinstance(value, Mapping)
            else {name: value}
        )
        if taken := parts.keys() & figures.keys():
            raise CraftError(
                f"metrics.{name} would replace the run's own {min(taken)}. Give it another name."
            )
        try:
            added |= {key: float(part) for key, part in parts.items()}
        except (TypeError, ValueError, RuntimeError) as error:
            raise CraftError(
                f"metrics.{name} must compute one number or a dict of numbers, not {value!r:.80}."
            ) from error
    return figures | added
