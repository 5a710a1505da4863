"""The audit, as the one validation step of a module that never updates."""

import logging
from typing import Any

import numpy as np

from craft.audit.figures import measured
from craft.audit.forks import ARMS, MAX_PROBABILITY, Fork, check_replay, forks_in, pick
from craft.datamodules.rollouts import RolloutDataModule
from craft.episode import Episode, TokenIds
from craft.errors import CraftError
from craft.lit_module import OnePass
from craft.rollout.loop import Job
from craft.seeding import derive_seed

log = logging.getLogger(__name__)

_TOKENS_A_GROUP = 4
_MAX_BATCHES = 8
_EPISODES_AT_ONCE = 1024


class AuditModule(OnePass):
    def __init__(self, *parts: Any, tokens: int, rerolls: int) -> None:
        super().__init__(*parts)
        self.settings = self.experiment.settings
        self._tokens, self._rerolls, self._data = tokens, rerolls, RolloutDataModule(self.player)
        self._random = np.random.default_rng(derive_seed(self.settings.seed, "audit"))
        self.rows: list[dict[str, Any]] = []

    def validation_step(self, batch: object) -> None:
        forks = self._choose()
        episodes = list({id(fork.episode): fork.episode for fork in forks}.values())
        whole = [[self._job(e, [turn.token_ids for turn in e.turns])] * 2 for e in episodes]
        for episode, replays in zip(episodes, self._play(whole), strict=True):
            for replay in replays:
                check_replay(episode, replay)
        log.info("Measuring %d tokens takes %d episodes.", len(forks), len(forks) * len(ARMS) * self._rerolls)
        size, rewards = max(1, _EPISODES_AT_ONCE // (len(ARMS) * self._rerolls)), []
        for start in range(0, len(forks), size):
            rewards += self._reroll(forks[start : start + size])
            log.info("%d of %d tokens are measured.", len(rewards), len(forks))
        seen = [reward for arms in rewards for values in arms.values() for reward in values]
        for fork, arms in zip(forks, rewards, strict=True):
            self.rows.append(
                self._describe(fork) | measured(arms, fork.episode.reward, (min(seen), max(seen)))
            )

    def _choose(self) -> list[Fork]:
        """From batches that are played and scored as a training step's are."""
        by_group: list[list[Fork]] = []
        for number in range(_MAX_BATCHES):
            batch = self._data.draw(derive_seed(self.settings.seed, "audit", number), 0, {})
            if batch.turns:
                self.player.rest()
                self.score(batch)
            for group in batch.groups:
                by_group += filter(None, [forks_in(group, len(by_group))])
            if sum(min(len(forks), _TOKENS_A_GROUP) for forks in by_group) >= self._tokens:
                break
        if not by_group:
            raise CraftError(
                f"There is no choice to audit: every sampled token was over {MAX_PROBABILITY:.0%} likely. "
                "Raise rollout.temperature, or audit an earlier checkpoint."
            )
        return pick(by_group, self._tokens, self._random)

    def _job(self, episode: Episode, script: list[TokenIds]) -> Job:
        skills = self.experiment.skills_for(episode.task) if self.method.skills_in_prompt else None
        return Job(episode.task, int(self._random.integers(2**63)), skills, script)

    def _play(self, jobs: list[list[Job]]) -> list[list[Episode]]:
        groups = self.player.play(jobs, self.settings.rollout.temperature, "re-rolling", 0).groups
        if lost := next((group for group in groups if not group.episodes), None):
            raise CraftError(f"The environment raised an exception in every replay of task {lost.task.id}.")
        return [group.episodes for group in groups]

    def _reroll(self, forks: list[Fork]) -> list[dict[str, list[float]]]:
        jobs = [
            [self._job(fork.episode, fork.script(arm, self._random)) for _ in range(self._rerolls)]
            for fork in forks
            for arm in ARMS
        ]
        played, rewards = iter(self._play(jobs)), []
        for fork in forks:
            arms = {arm: next(played) for arm in ARMS}
            for again in (episode for episodes in arms.values() for episode in episodes):
                check_replay(fork.episode, again, fork.turn + 1)
            rewards.append({arm: [episode.reward for episode in arms[arm]] for arm in ARMS})
        return rewards

    def _describe(self, fork: Fork) -> dict[str, Any]:
        turn, at, decode = fork.episode.turns[fork.turn], fork.offset, self.experiment.source.decode
        assert turn.old_logp is not None and turn.teacher.logp is not None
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
            "teacher_gap": float(turn.teacher.logp[at] - turn.old_logp[at]),
        }
