"""A rehearsal's three steps: a real one, and two of random prompts with replies of full length."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import lightning
import numpy as np
import torch

from craft.datamodules.rollouts import RolloutDataModule, Rollouts
from craft.envs.tasks import tasks_for_step
from craft.episode import Episode, Group, TokenIds, Turn
from craft.errors import RunStopped
from craft.samplers import Completion, Request
from craft.seeding import derive_seed
from craft.state import RunState

STEPS = 3


@dataclass
class WorstCase(lightning.LightningDataModule):
    """In the second step no prompts share a prefix, which takes longest. In the third all prompts are one,
    which puts the most keys and replies into a micro-batch. It is its own loader.
    """

    state: RunState
    most_sharing: int
    """The plain tokens that a micro-batch may hold for each that it computes."""
    shares_prefixes: bool

    def __post_init__(self) -> None:
        super().__init__()
        self.real, source = RolloutDataModule(self.state), self.state.experiment.source
        ordinary = np.arange(min(source.tokenizer.vocab_size, source.outputs), dtype=np.int32)
        self._ids = np.setdiff1d(ordinary, list(source.tokenizer.added_tokens_decoder)).astype(np.int32)

    def train_dataloader(self) -> "WorstCase":
        return self

    def transfer_batch_to_device(self, batch: Rollouts, device: torch.device, index: int) -> Rollouts:
        return batch

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Rollouts]:
        if self.state.step == 0:
            yield from self.real.train_dataloader()
        else:
            yield self._at_full_length(alike=self.state.step == 2)

    @property
    def depth(self) -> int:
        """The turns of an episode: no more than it takes to fill every rank's micro-batch."""
        experiment, budget = self.state.experiment, self.state.memory.micro_batch_tokens
        rollout = experiment.settings.rollout
        turns = budget / rollout.max_response_tokens
        if self.shares_prefixes:
            turns = self.most_sharing * budget / (experiment.max_prompt_tokens + rollout.max_response_tokens)
        episodes = rollout.tasks_per_step * rollout.group_size
        return min(rollout.max_turns, math.ceil(self.state.ranks.size * math.ceil(turns) / episodes))

    def _prompt(self, *key: int | str, length: int | None = None) -> TokenIds:
        random = np.random.default_rng(derive_seed(self.state.step, *key))
        return random.choice(self._ids, length or self.state.experiment.max_prompt_tokens)

    def _at_full_length(self, alike: bool) -> Rollouts:
        state, ranks, rollout = self.state, self.state.ranks, self.state.experiment.settings.rollout
        tasks = tasks_for_step(state.experiment.train_tasks, 1, rollout.tasks_per_step, 0)
        # Rewards differ, so that there are advantages to learn from.
        groups = [
            Group(
                index,
                task,
                [Episode(task, reward=n % 2, success=n % 2 == 1) for n in range(rollout.group_size)],
            )
            for index, task in enumerate(tasks)
        ][ranks.rank :: ranks.size]
        episodes = [episode for group in groups for episode in group.episodes]
        # Without sharing, it is short prompts that leave the most room for replies and their logits.
        length = 2 if alike and not self.shares_prefixes else None
        state.ready_sampler()
        started = time.perf_counter()
        for number in range(self.depth):
            keys = [() if alike else (ranks.rank, number, row) for row in range(len(episodes))]
            prompts = [self._prompt(*key, length=length) for key in keys]
            for episode, key, prompt, reply in zip(
                episodes, keys, prompts, self._replies(prompts, number), strict=True
            ):
                turn = Turn("", "", "", True, prompt, reply.token_ids, reply.logp)
                turn.teacher_prompt_ids = self._prompt("teacher", *key, length=length)
                episode.turns.append(turn)
        if alike:
            self._fill_sampler(len(episodes))
        groups = sorted((group for share in ranks.gather(groups) for group in share), key=lambda g: g.index)
        return Rollouts(groups, {"time/rollout": time.perf_counter() - started})

    def _fill_sampler(self, rows_so_far: int) -> None:
        """An evaluation may have more episodes open than a step. vLLM's memory does not depend on that."""
        experiment, ranks = self.state.experiment, self.state.ranks
        rows = min(
            experiment.settings.sampler.get("max_batch", 0), math.ceil(len(experiment.val_tasks) / ranks.size)
        )
        self._replies(
            [self._prompt("evaluation", row) for row in range(rows if rows > rows_so_far else 0)], -1
        )

    def _replies(self, prompts: list[TokenIds], number: int) -> list[Completion]:
        state, sampler, rollout = (
            self.state,
            self.state.experiment.sampler,
            self.state.experiment.settings.rollout,
        )
        seed, replies = derive_seed(state.step, state.ranks.rank, number), list[Completion]()
        sampler.submit(
            [
                Request(
                    row,
                    ids,
                    rollout.temperature,
                    derive_seed(seed, row),
                    rollout.max_response_tokens,
                    stops=False,
                )
                for row, ids in enumerate(prompts)
            ]
        )
        while len(replies) < len(prompts) and not state.status.stop_reason:
            state.status.report("rollout", len(replies), len(prompts))
            replies += sampler.poll()
        sampler.finish()
        if reason := next(filter(None, state.ranks.gather(state.status.stop_reason)), None):
            raise RunStopped(reason)
        return sorted(replies, key=lambda reply: reply.id)
