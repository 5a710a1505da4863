"""Figures about episodes. Every rank holds all of them, so nothing here is reduced across ranks."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import torch
from torchmetrics import MeanMetric

from craft.datamodules.tasks import is_held_out
from craft.episode import Episode, Turn

_Z_95 = 1.959963984540054


def _mean(values: Iterable[float]) -> float:
    metric = MeanMetric(sync_on_compute=False, nan_strategy="error").set_dtype(torch.float64)
    metric.update(torch.tensor(list(values), dtype=torch.float64))
    return float(metric.compute())


def wilson_interval(share: float, count: int) -> tuple[float, float]:
    """The 95% interval for a success rate. Unlike the normal one, it holds near 0 and 1."""
    pull = _Z_95**2 / count
    half = math.sqrt(pull * share * (1 - share) + pull**2 / 4)
    return max(0.0, (share + pull / 2 - half) / (1 + pull)), min(1.0, (share + pull / 2 + half) / (1 + pull))


def _outcomes(episodes: Sequence[Episode]) -> dict[str, float]:
    figures = {
        "success": _mean(episode.success for episode in episodes),
        "reward": _mean(episode.reward for episode in episodes),
    }
    if any(episode.score is not None for episode in episodes):
        figures["score"] = _mean(episode.score or 0.0 for episode in episodes)
    return figures


def training_metrics(episodes: Sequence[Episode]) -> dict[str, float]:
    figures = _outcomes(episodes) | {"turns": _mean(len(episode.turns) for episode in episodes)}
    if turns := [turn for episode in episodes for turn in episode.turns]:
        figures["valid_actions"] = _mean(turn.valid for turn in turns)
        figures["response_tokens"] = _mean(len(turn.token_ids) for turn in turns)
        figures["shortened_prompts"] = sum(turn.shortened for turn in turns)
    return {f"train/{name}": value for name, value in figures.items()}


def throughput_metrics(
    turns: Sequence[Turn],
    counts: Sequence[Mapping[str, int]],
    seconds: Mapping[str, float],
    rollout_seconds: float,
) -> dict[str, float]:
    """`counts` are each rank's tokens, over the scoring passes and the update."""
    sampled = sum(len(turn.token_ids) for turn in turns)
    batch, computed = (sum(count[name] for count in counts) for name in ("batch", "computed"))
    passes = sum(seconds.get(phase, 0) for phase in ("old", "teacher", "reference", "update"))
    return {
        "tokens/sampled": sampled,
        "tokens/sampled_per_second": sampled / rollout_seconds,
        "tokens/batch": batch,
        "tokens/computed": computed,
        "tokens/batch_per_second": batch / passes,
    }


def evaluation_metrics(episodes: Sequence[Episode], holdout: float) -> dict[str, float]:
    figures = _outcomes(episodes) | {"tasks": len(episodes)}
    figures["success_low"], figures["success_high"] = wilson_interval(figures["success"], len(episodes))
    by_kind = defaultdict(list)
    for episode in episodes:
        by_kind[episode.task.kind].append(episode)
    if by_kind.keys() != {""}:
        rates = {kind: _mean(episode.success for episode in by_kind[kind]) for kind in sorted(by_kind)}
        figures["success_macro"] = _mean(rates.values())
        figures |= {f"success/{kind or 'other'}": rate for kind, rate in rates.items()}
    held_out = [episode for episode in episodes if holdout and is_held_out(episode.task, holdout)]
    if 0 < len(held_out) < len(episodes):
        seen = [episode for episode in episodes if not is_held_out(episode.task, holdout)]
        figures |= {f"{name}_seen": value for name, value in _outcomes(seen).items()}
        figures |= {f"{name}_held_out": value for name, value in _outcomes(held_out).items()}
        figures["ood_gap"] = figures["success_seen"] - figures["success_held_out"]
        if "score_seen" in figures and "score_held_out" in figures:
            figures["ood_score_gap"] = figures["score_seen"] - figures["score_held_out"]
    return figures
