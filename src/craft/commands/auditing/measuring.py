"""What the audit measures: the reward that follows a token, over many new endings of its episode."""

import logging
from typing import Any

import numpy as np

from craft.commands.auditing.figures import measured
from craft.commands.auditing.forks import ARMS, MAX_PROBABILITY, Fork, check_replay, forks_in, pick
from craft.datamodules.collecting import draw
from craft.episode import Episode, TokenIds
from craft.errors import CraftError
from craft.learning.engine import Engine
from craft.learning.scoring import score
from craft.rollout.loop import Job
from craft.seeding import derive_seed

log = logging.getLogger(__name__)

_TOKENS_A_GROUP = 4
_MAX_BATCHES = 8
_EPISODES_AT_ONCE = 1024


def measure_tokens(engine: Engine, tokens: int, rerolls: int) -> list[dict[str, Any]]:
    """One row for each token."""
    random = np.random.default_rng(derive_seed(engine.experiment.settings.seed, "audit"))
    forks = pick(_forks_by_group(engine, tokens), tokens, random)
    episodes = list({id(fork.episode): fork.episode for fork in forks}.values())
    whole = [[_job(engine, e, [turn.token_ids for turn in e.turns], random)] * 2 for e in episodes]
    for episode, replays in zip(episodes, _play(engine, whole), strict=True):
        for replay in replays:
            check_replay(episode, replay)
    log.info("Measuring %d tokens takes %d episodes.", len(forks), len(forks) * len(ARMS) * rerolls)
    size, rewards = max(1, _EPISODES_AT_ONCE // (len(ARMS) * rerolls)), []
    for start in range(0, len(forks), size):
        rewards += _reroll(engine, forks[start : start + size], rerolls, random)
        log.info("%d of %d tokens are measured.", len(rewards), len(forks))
    seen = [reward for arms in rewards for values in arms.values() for reward in values]
    return [
        _describe(engine, fork) | measured(arms, fork.episode.reward, (min(seen), max(seen)))
        for fork, arms in zip(forks, rewards, strict=True)
    ]


def _forks_by_group(engine: Engine, tokens: int) -> list[list[Fork]]:
    """From batches that are played, scored and weighed as a training step's are."""
    settings, method = engine.experiment.settings, engine.experiment.method
    by_group: list[list[Fork]] = []
    for number in range(_MAX_BATCHES):
        rollouts = draw(engine.player, derive_seed(settings.seed, "audit", number), 0, {})
        engine.player.rest()
        batch, _ = method.weigh(score(rollouts, engine, method.needs), {}, settings.advantage)
        for group in batch.groups:
            by_group += filter(None, [forks_in(group, len(by_group))])
        if sum(min(len(forks), _TOKENS_A_GROUP) for forks in by_group) >= tokens:
            break
    if not by_group:
        raise CraftError(
            f"There is no choice to audit: every sampled token was over {MAX_PROBABILITY:.0%} likely. "
            "Raise rollout.temperature, or audit an earlier checkpoint."
        )
    return by_group


def _job(engine: Engine, episode: Episode, script: list[TokenIds], random: np.random.Generator) -> Job:
    experiment = engine.experiment
    skills = experiment.skills_for(episode.task) if experiment.method.collection.skills_in_prompt else None
    return Job(episode.task, int(random.integers(2**63)), skills, script)


def _play(engine: Engine, jobs: list[list[Job]]) -> list[list[Episode]]:
    return [group.episodes for group in engine.player.play(jobs, engine.temperature, "re-rolling", 0).groups]


def _reroll(
    engine: Engine, forks: list[Fork], rerolls: int, random: np.random.Generator
) -> list[dict[str, list[float]]]:
    jobs = [
        [_job(engine, fork.episode, fork.script(arm, random), random) for _ in range(rerolls)]
        for fork in forks
        for arm in ARMS
    ]
    played, rewards = iter(_play(engine, jobs)), []
    for fork in forks:
        arms = {arm: next(played) for arm in ARMS}
        for again in (episode for episodes in arms.values() for episode in episodes):
            check_replay(fork.episode, again, fork.turn + 1)
        rewards.append({arm: [episode.reward for episode in arms[arm]] for arm in ARMS})
    return rewards


def _describe(engine: Engine, fork: Fork) -> dict[str, Any]:
    turn, at, decode = fork.scored, fork.offset, engine.experiment.source.decode
    assert turn.old_logp is not None and turn.teacher_logp is not None
    return {
        "task_id": fork.episode.task.id,
        "group": fork.group,
        "turn": fork.turn,
        "offset": at,
        "earlier_actions": [earlier.action for earlier in fork.episode.turns[: fork.turn]],
        "before": decode(turn.token_ids[:at].tolist(), special=True),
        "token": decode([int(turn.token_ids[at])], special=True),
        "token_id": int(turn.token_ids[at]),
        "probability": float(np.exp(turn.old_logp[at])),
        "reward": fork.episode.reward,
        "credit": None if turn.credit is None else float(turn.credit[at]),
        "advantage": turn.advantage,
        "teacher_gap": float(turn.teacher_logp[at] - turn.old_logp[at]),
    }
