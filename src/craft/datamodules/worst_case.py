"""A rehearsal's three steps: a real one, and two of random prompts with replies of full length."""

import math
import time
from collections.abc import Callable

import numpy as np

from craft.datamodules.ahead import Ahead
from craft.datamodules.player import Player, Rollouts
from craft.datamodules.rollouts import RolloutDataModule
from craft.envs.tasks import tasks_for_step
from craft.episode import Episode, Group, TokenIds, Turn
from craft.methods.memory import Memory
from craft.policy.batching import MAX_SHARING
from craft.runs.state import RunState
from craft.samplers import Completion, Request
from craft.seeding import derive_seed

STEPS = 3


class WorstCase(RolloutDataModule):
    """In the second step no prompts share a prefix, which takes longest. In the third all prompts are one,
    which puts the most keys and replies into a micro-batch.
    """

    def __init__(
        self,
        player: Player,
        state: RunState,
        ahead: Ahead | None,
        micro_batch_tokens: Callable[[], int],
        shares_prefixes: bool,
        prompt_tokens: int,
        max_turns: int,
    ) -> None:
        super().__init__(player, state, ahead)
        self._budget, self._shares_prefixes = micro_batch_tokens, shares_prefixes
        self._prompt_tokens, self._max_turns = prompt_tokens, max_turns
        self._steps_before = 0
        source = self.player.experiment.source
        ordinary = np.arange(min(source.tokenizer.vocab_size, source.outputs), dtype=np.int32)
        self._ids = np.setdiff1d(ordinary, list(source.tokenizer.added_tokens_decoder)).astype(np.int32)

    def collect(self, steps_done: int, memory: Memory) -> Rollouts:
        if steps_done == 0:
            return super().collect(steps_done, memory)
        self._steps_before = steps_done
        return self._at_full_length(alike=steps_done == 2)

    @property
    def depth(self) -> int:
        """The turns of an episode: no more than it takes to fill every rank's micro-batch."""
        rollout, budget = self.player.experiment.settings.rollout, self._budget()
        turns = budget / rollout.max_response_tokens
        if self._shares_prefixes:
            turns = MAX_SHARING * budget / (self._prompt_tokens + rollout.max_response_tokens)
        episodes = rollout.tasks_per_step * rollout.group_size
        return min(self._max_turns, math.ceil(self.player.ranks.size * math.ceil(turns) / episodes))

    def _prompt(self, *key: int | str, length: int | None = None) -> TokenIds:
        random = np.random.default_rng(derive_seed(self._steps_before, *key))
        return random.choice(self._ids, length or self._prompt_tokens)

    def _at_full_length(self, alike: bool) -> Rollouts:
        ranks, rollout = self.player.ranks, self.player.experiment.settings.rollout
        tasks = tasks_for_step(self.player.experiment.train_tasks, 1, rollout.tasks_per_step, 0)
        won = [number % 2 == 1 for number in range(rollout.group_size)]  # So that there are advantages.
        groups = [
            Group(index, task, [Episode(task, reward=success, success=success) for success in won])
            for index, task in enumerate(tasks)
        ][ranks.rank :: ranks.size]
        episodes = [episode for group in groups for episode in group.episodes]
        # Without sharing, it is short prompts that leave the most room for replies and their logits.
        length = 2 if alike and not self._shares_prefixes else None
        self.player.wake()
        started = time.perf_counter()
        for number in range(self.depth):
            keys = [() if alike else (ranks.rank, number, row) for row in range(len(episodes))]
            prompts = [self._prompt(*key, length=length) for key in keys]
            replies = self._replies(prompts, number)
            for episode, key, prompt, reply in zip(episodes, keys, prompts, replies, strict=True):
                turn = Turn("", "", "", True, prompt, reply.token_ids, reply.logp)
                turn.teacher_prompt_ids = self._prompt("teacher", *key, length=length)
                episode.turns.append(turn)
        if alike:
            self._fill_sampler(len(episodes))
        groups = sorted((group for share in ranks.gather(groups) for group in share), key=lambda g: g.index)
        return Rollouts(groups, {"time/rollout": time.perf_counter() - started})

    def _fill_sampler(self, rows_so_far: int) -> None:
        """An evaluation may have more episodes open than a step. vLLM's memory does not depend on that."""
        settings = self.player.experiment.settings
        evaluated = (
            math.ceil(len(self.player.experiment.val_tasks) / self.player.ranks.size)
            * settings.evaluation.samples
        )
        rows = min(getattr(self.player.experiment.sampler, "rows", 0), evaluated)
        self._replies([self._prompt("evaluation", row) for row in range(rows * (rows > rows_so_far))], -1)

    def _replies(self, prompts: list[TokenIds], number: int) -> list[Completion]:
        sampler, rollout, status = (
            self.player.experiment.sampler,
            self.player.experiment.settings.rollout,
            self.player.status,
        )
        for row, ids in enumerate(prompts):
            seed = derive_seed(self._steps_before, self.player.ranks.rank, number, row)
            sampler.submit(
                [Request(row, ids, rollout.temperature, seed, rollout.max_response_tokens, stops=False)]
            )
        replies: list[Completion] = []
        while len(replies) < len(prompts) and not status.stop_reason:
            self.player.report("rollout", len(replies), len(prompts))
            replies += sampler.poll()
        sampler.finish()
        self.player.ranks.stop_together(status.stop_reason)
        return sorted(replies, key=lambda reply: reply.id)
