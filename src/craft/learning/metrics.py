"""Figures about episodes. Every rank holds all of them, so nothing here is reduced across ranks."""

import time
from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean

from scipy.stats import binomtest

from craft.envs.tasks import is_held_out
from craft.episode import Episode, Turn
from craft.state import RunState


def _outcomes(episodes: Sequence[Episode]) -> dict[str, float]:
    figures = {
        "success": fmean(episode.success for episode in episodes),
        "reward": fmean(episode.reward for episode in episodes),
    }
    if any(episode.score is not None for episode in episodes):
        figures["score"] = fmean(episode.score or 0.0 for episode in episodes)
    for name in sorted({name for episode in episodes for name in episode.figures}):
        figures[name] = fmean(episode.figures[name] for episode in episodes if name in episode.figures)
    return figures


def training_metrics(episodes: Sequence[Episode]) -> dict[str, float]:
    figures = _outcomes(episodes) | {"turns": fmean(len(episode.turns) for episode in episodes)}
    if turns := [turn for episode in episodes for turn in episode.turns]:
        figures["valid_actions"] = fmean(turn.valid for turn in turns)
        figures["response_tokens"] = fmean(len(turn.token_ids) for turn in turns)
        figures["shortened_prompts"] = sum(turn.shortened for turn in turns)
    return {f"train/{name}": value for name, value in figures.items()}


def step_costs(
    state: RunState, turns: Sequence[Turn], rollout_seconds: float, started: float
) -> dict[str, float]:
    """The step's seconds, and its tokens over the scoring passes and the update. Resets both counts."""
    seconds, counts = state.status.seconds, state.ranks.gather(state.status.tokens)
    figures = {f"time/{phase}": value for phase, value in seconds.items()}
    figures["time/step"] = rollout_seconds + seconds["sync"] + time.perf_counter() - started
    if turns:
        sampled = sum(len(turn.token_ids) for turn in turns)
        batch, computed = (sum(count[name] for count in counts) for name in ("batch", "computed"))
        passes = sum(seconds[phase] for phase in ("old", "teacher", "reference", "update"))
        figures |= {"tokens/sampled": sampled, "tokens/sampled_per_second": sampled / rollout_seconds}
        figures |= {
            "tokens/batch": batch,
            "tokens/computed": computed,
            "tokens/batch_per_second": batch / passes,
        }
    seconds.clear()
    state.status.tokens.clear()
    return figures


def evaluation_metrics(episodes: Sequence[Episode], holdout: float) -> dict[str, float]:
    figures = _outcomes(episodes) | {"tasks": len(episodes)}
    won = sum(episode.success for episode in episodes)
    figures["success_low"], figures["success_high"] = binomtest(won, len(episodes)).proportion_ci(
        method="wilson"
    )
    by_kind = defaultdict(list)
    for episode in episodes:
        by_kind[episode.task.kind].append(episode)
    if by_kind.keys() != {""}:
        rates = {kind: fmean(episode.success for episode in by_kind[kind]) for kind in sorted(by_kind)}
        figures["success_macro"] = fmean(rates.values())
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
