"""The signs that a run cannot learn: those known before it starts, and those that its steps show."""

import math
from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch

from craft.datamodules.player import Rollouts
from craft.envs import Agent, Environment, Prompts
from craft.envs.tasks import question_in
from craft.episode import Episode, Group, Turn
from craft.experiment import Experiment
from craft.learning.sampler_gap import WORTH_A_WARNING
from craft.methods.batch import Batch, turns_of
from craft.objectives.evidence import agreement
from craft.runs.findings import Finding

PATIENCE = 5
"""The steps in a row that must show a sign. A shorter run is judged on all of its steps."""
_SOLVED, _MANY_FAILED = 0.9, 0.1
_HIGHEST_LR, _NARROWEST_PRETRAINED = 1e-4, 512
_ENOUGH_SIBLINGS, _ENOUGH_HINTED = 150, 48


def cut_games(env: Environment, ours: int) -> Iterator[Finding]:
    own = env.turn_limit
    if isinstance(own, int) and own > ours:
        yield Finding(
            "games_cut_short",
            f"The game allows {own} turns, and rollout.max_turns={ours} cuts it short. To play it whole, "
            f"set rollout.max_turns={own}, or leave it at auto.",
            "rollout.max_turns",
        )


def _high_learning_rate(experiment: Experiment) -> Iterator[Finding]:
    lr, adapters = experiment.settings.update.lr, experiment.settings.model.lora.rank
    width = getattr(experiment.source.config, "hidden_size", 0)
    if lr > _HIGHEST_LR and width >= _NARROWEST_PRETRAINED and not adapters:
        yield Finding(
            "learning_rate_high",
            f"update.lr={lr:g} on all the weights can ruin a pretrained model in a few steps. Lower it, or "
            "leave it at auto.",
            "update.lr",
        )


def before_training(experiment: Experiment) -> list[Finding]:
    settings = experiment.settings
    found = [*cut_games(experiment.env, settings.rollout.max_turns), *_high_learning_rate(experiment)]
    trained = set(map(question_in, experiment.train_tasks))
    if shared := sum(question_in(task) in trained for task in experiment.val_tasks):
        key = "env.test" if isinstance(experiment.env, Prompts | Agent) else "evaluation.split"
        message = (
            f"{shared:,} of the {len(experiment.val_tasks):,} evaluated tasks are also trained on, so the "
            f"evaluation does not show what carries over to new tasks. Set {key} to other tasks."
        )
        found.append(Finding("test_overlaps_train", message, key))
    if settings.rollout.group_size == 1 and experiment.method.collection.plays:
        message = "With rollout.group_size=1 no episode has a sibling, so every advantage is 0. Raise it."
        found.append(Finding("no_signal", message, "rollout.group_size"))
    if experiment.method.needs.teacher and (settings.teacher.weights, settings.teacher.hint) == (
        "self",
        "none",
    ):
        message = "With teacher=self and teacher.hint=none, the teacher knows no more than the student."
        found.append(
            Finding(
                "teacher_unused", f"{message} Set teacher.hint, or choose another teacher.", "teacher.hint"
            )
        )
    return found


class Signs(NamedTuple):
    """What one step showed. The shares are of its groups, episodes or turns."""

    varied: float
    success: float
    hinted: float
    cut_short: float
    malformed: float
    out_of_tokens: float
    entropy: float | None
    sampler_gap: float
    agreement: float = 0.0
    """The sum of the groups' correlations of the teacher's gap with reward, each times its `freedom`."""
    freedom: int = 0
    hinted_episodes: int = 0
    hinted_lead: float = 0.0
    """The sum of their rewards, each less the student's mean reward in the step."""
    failed: float = 0.0


def _cut_short(episodes: Sequence[Episode], experiment: Experiment) -> list[Turn]:
    limit, ends = experiment.settings.rollout.max_response_tokens, experiment.source.end_ids

    def at_limit(turn: Turn) -> bool:
        return len(turn.token_ids) >= limit and int(turn.token_ids[-1]) not in ends

    # With reward functions every reply is valid, so only the successes tell whether the limit is enough.
    won = [at_limit(episode.turns[-1]) for episode in episodes if episode.success and episode.turns]
    valid_is_whole = not isinstance(experiment.env, Prompts | Agent) or 2 * sum(won) > len(won)
    turns = (turn for episode in episodes for turn in episode.turns)
    return [turn for turn in turns if at_limit(turn) and not (turn.valid and valid_is_whole)]


def _agreement(group: Group) -> tuple[float, int] | None:
    """Whether the teacher liked the better episodes more than the student did, and the degrees of freedom."""
    gaps, rewards = [], []
    for episode in group.episodes:
        scored = [
            (turn.teacher_logp, turn.old_logp)
            for turn in turns_of(episode)
            if turn.teacher_prompt_ids is not None
        ]
        if own := [teacher - old for teacher, old in scored if teacher is not None and old is not None]:
            gaps.append(float(np.concatenate(own).mean()))
            rewards.append(episode.reward)
    found, freedom = agreement(*torch.tensor([gaps, rewards], dtype=torch.float64)), len(gaps) - 1
    return None if found is None else (found / math.sqrt(freedom), freedom)


def signs_of(rollouts: Rollouts, batch: Batch, figures: Mapping[str, float], experiment: Experiment) -> Signs:
    episodes, hinted = (
        rollouts.measured("student", experiment.method.collection),
        rollouts.written_by("hinted"),
    )
    agreements = list(filter(None, map(_agreement, batch.groups)))
    own_reward = fmean([episode.reward for episode in episodes] or [0])
    turns, cut = [turn for episode in episodes for turn in episode.turns], _cut_short(episodes, experiment)
    malformed = sum(not turn.valid for turn in turns) - sum(not turn.valid for turn in cut)
    return Signs(
        varied=fmean([len({e.reward for e in group.episodes}) > 1 for group in batch.groups] or [0]),
        success=fmean([episode.success for episode in episodes] or [0]),
        hinted=fmean([turn.teacher_prompt_ids is not None for turn in rollouts.turns] or [0]),
        cut_short=len(cut) / max(len(turns), 1),
        malformed=malformed / max(len(turns), 1),
        out_of_tokens=fmean([episode.ending == "out_of_tokens" for episode in episodes] or [0]),
        entropy=figures.get("policy/entropy"),
        sampler_gap=figures.get("sampler/logp_gap", 0.0),
        agreement=sum(value * freedom for value, freedom in agreements),
        freedom=sum(freedom for _, freedom in agreements),
        failed=fmean([bool(episode.failure) for episode in rollouts.episodes + rollouts.set_aside] or [0]),
        hinted_episodes=len(hinted),
        hinted_lead=sum(episode.reward - own_reward for episode in hinted),
    )


def during_training(history: Sequence[Signs], experiment: Experiment) -> Iterator[Finding]:
    """`history` ends with the step just made."""
    if (gap := history[-1].sampler_gap) > WORTH_A_WARNING:
        yield Finding(
            "sampler_disagrees",
            f"The sampler's log-probabilities are {gap:.2f} from the trainer's on average, where rounding "
            "leaves about 0.01. Set update.importance_cap=2 to correct for it, or try sampler=transformers.",
            "update.importance_cap",
        )
    if (failed := history[-1].failed) > _MANY_FAILED:
        yield Finding(
            "episodes_fail",
            f"In {failed:.0%} of the episodes, your code raised or gave no score, so they count as unsolved. "
            "The rollout records name the causes. With rollout.max_failure_rate=0, the first stops the run.",
            "rollout.max_failure_rate",
        )
    if not experiment.method.collection.plays:
        return
    yield from _entropy(history, "mu_min and mu_max" if experiment.method.control_law else "kl_weight")
    teacher = experiment.settings.teacher
    if teacher.hint != "none" or teacher.weights == "model":  # Else it is not meant to know more.
        yield from _teacher(history)
    patience = min(PATIENCE, experiment.settings.steps)
    if len(recent := history[-patience:]) == patience:
        yield from _signal(history, recent, experiment)
        yield from _replies(recent, experiment)


def _entropy(history: Sequence[Signs], kl_keys: str) -> Iterator[Finding]:
    if not (entropies := [signs.entropy for signs in history if signs.entropy is not None]):
        return
    first, last, recent = entropies[0], entropies[-1], history[-PATIENCE:]
    if last > max(1.5 * first, first + 1):
        cure = f"Set method.entropy_weight=0, raise {kl_keys}, or lower update.lr."
        if not any(signs.varied for signs in history):
            cure += " But first check the reward: so far, each group's episodes all got the same one."
        yield Finding(
            "entropy_explodes",
            f"The entropy has risen from {first:.2g} to {last:.2g} nats a token, so the replies are turning "
            f"into noise. {cure}",
            "method.entropy_weight",
        )
    stuck = (
        fmean(signs.varied for signs in recent) < 0.1 and fmean(signs.success for signs in recent) < _SOLVED
    )
    if stuck and max(entropies[-3:]) < first / 10:
        yield Finding(
            "entropy_collapses",
            f"The entropy has fallen from {first:.2g} to {last:.2g} nats a token before the tasks were "
            f"solved, so the model tries nothing new. Lower update.lr, or raise {kl_keys}.",
            "update.lr",
        )


def _teacher(history: Sequence[Signs]) -> Iterator[Finding]:
    """It is judged once, as soon as there is enough to go on. Later the student may have caught up."""

    def is_due(counts: list[int], enough: int) -> bool:
        return sum(counts[:-1]) < enough <= sum(counts)

    freedoms, cure = [signs.freedom for signs in history], "`craft hints` tries each prompt.hint_place."
    if is_due(freedoms, _ENOUGH_SIBLINGS) and sum(signs.agreement for signs in history) < math.sqrt(
        sum(freedoms)
    ):
        message = "The teacher does not prefer the student's better episodes to its worse ones."
        yield Finding("teacher_no_better", f"{message} {cure}", "prompt.hint_place")
    hinted = [signs.hinted_episodes for signs in history]
    if is_due(hinted, _ENOUGH_HINTED) and sum(signs.hinted_lead for signs in history) <= 0:
        message = f"{sum(hinted)} episodes with a hint have earned no more than those without."
        yield Finding("teacher_no_better", f"{message} {cure}", "prompt.hint_place")


def _signal(history: Sequence[Signs], recent: Sequence[Signs], experiment: Experiment) -> Iterator[Finding]:
    method, solved = experiment.method, fmean(signs.success for signs in recent) >= _SOLVED
    has_learned = solved and any(signs.varied for signs in history)
    if not has_learned and not any(signs.varied for signs in recent):
        key = "rollout.train_split" if solved else "rollout.group_size"
        key = "env.reward" if isinstance(experiment.env, Prompts) else key
        key = "env.agent" if isinstance(experiment.env, Agent) else key
        if solved:
            cure = f"The tasks are too easy. Add harder ones, and check {key}."
        else:
            cure = (
                "Read the replies in the report, and see in `craft play` what a right one earns. "
                f"Then change {key}, or give a teacher a hint."
            )
        message = (
            f"For {len(recent)} steps, each group's episodes all got the same reward, which teaches nothing."
        )
        if getattr(method, "entropy_weight", 0) and not method.needs.reference:
            message += " With no KL term, method.entropy_weight alone will turn the replies into noise."
        yield Finding("no_signal", f"{message} {cure}", key)
    if experiment.has_teacher and not has_learned and not any(signs.hinted for signs in history):
        hint = experiment.settings.teacher.hint
        why = " It needs a sibling that succeeds; env.success says what counts." * (hint == "sibling")
        yield Finding(
            "teacher_unused",
            f"In {len(history)} steps, teacher.hint={hint} has had nothing to show the teacher.{why}",
            "teacher.hint",
        )


def _replies(recent: Sequence[Signs], experiment: Experiment) -> Iterator[Finding]:
    def persists(shares: list[float]) -> bool:
        """Most replies, in every step, and training has not begun to mend it."""
        return min(shares) > 0.5 and shares[-1] > shares[0] - 0.1

    settings, last = experiment.settings, recent[-1]
    if persists([signs.cut_short for signs in recent]):
        yield Finding(
            "replies_cut_short",
            f"{last.cut_short:.0%} of the replies were cut at rollout.max_response_tokens="
            f"{settings.rollout.max_response_tokens}. Raise it, or ask for shorter replies.",
            "rollout.max_response_tokens",
        )
    if persists([signs.malformed for signs in recent]):
        yield Finding(
            "replies_malformed",
            f"{last.malformed:.0%} of the replies were malformed or refused. Read them in the report, "
            "and describe the format in prompt.system.",
            "prompt.system",
        )
    if persists([signs.out_of_tokens for signs in recent]):
        yield Finding(
            "conversations_cut_short",
            f"{last.out_of_tokens:.0%} of the episodes outgrew "
            f"prompt.max_tokens={settings.prompt.max_tokens}. Raise it.",
            "prompt.max_tokens",
        )
