"""Watches one run through what craft offers its users: a sampler, a callback, a metric and the subclasses."""

from collections import defaultdict
from dataclasses import replace
from functools import wraps
from itertools import cycle, islice
from unittest.mock import patch

import lightning
import torch
import torchmetrics
from pairings.kinds import Scored
from pairings.mishaps import TEST, TRAIN, Mishaps

from craft.samplers.transformers import TransformersSampler

MAX_TURNS = 3


def tip(action):
    """Added to a game's own reward, which a model that plays at random would seldom earn."""
    return sum(action.encode()) % 8 / 16


class Witness(lightning.Callback):
    current: "Witness"

    def __init__(self):
        self.sampled = []
        """The prompt and the reply of every completion, as tuples of ids."""
        self.batches = {}
        """By step, the episodes to learn from."""
        self.episodes = defaultdict(list)
        """By `train` or `val` and the step, all the episodes, also those that were set aside."""
        self.trained = defaultdict(list)
        """By step, the log-probability of each token that reached the loss."""
        self.steps_done = 0
        self.calls_in_first_batch = None

    def on_train_batch_start(self, trainer, module, batch, index):
        self.step = trainer.global_step + 1
        self.batches[self.step] = batch.episodes
        self._now = self.episodes["train", self.step] = list(batch.episodes)
        self.calls_in_first_batch = self.calls_in_first_batch or Mishaps.current.calls

    def on_train_batch_end(self, *_):
        self.steps_done = self.step

    def on_validation_start(self, trainer, module):
        self._now = self.episodes["val", trainer.global_step]

    def note(self, episodes):
        known = set(map(id, self._now))
        self._now += [episode for episode in episodes if id(episode) not in known]

    def watching(self, method_class):
        terms = method_class.terms

        def watched(method, tokens, coefficients):
            if tokens.logp.requires_grad:
                self.trained[coefficients.step] += tokens.logp.tolist()
            return terms(method, tokens, coefficients)

        return patch.object(method_class, "terms", watched)


class WatchedSampler(TransformersSampler):
    def start(self, context):
        super().start(context)
        self.prompts = {}

    def submit(self, requests):
        self.prompts |= {request.id: tuple(request.prompt.tolist()) for request in requests}
        super().submit(requests)

    def poll(self):
        completions = super().poll()
        Witness.current.sampled += [(self.prompts[c.id], tuple(c.token_ids.tolist())) for c in completions]
        return completions


class WatchedEpisodes(torchmetrics.Metric):
    def update(self, episodes):
        Witness.current.note(episodes)

    def compute(self):
        return torch.tensor(0.0)


class Rigging:
    """Gives an environment's class ten numbered tasks, replies to imitate, and a `play` that can fail."""

    def __init__(self, kind, env_class):
        self.kind, self.numbers = kind, {}
        self.given = list(islice(cycle(kind.replies), MAX_TURNS))
        self._class, self._tasks, self._play = env_class, env_class.tasks, env_class.play

    def in_place(self):
        @wraps(self._tasks)
        def tasks(env, split):
            self.env, numbers = env, TRAIN if split == "train" else TEST
            chosen = list(self._tasks(env, split))[: len(numbers)]
            self.numbers |= {task.id: number for task, number in zip(chosen, numbers, strict=True)}
            return chosen

        def cell(env, task, column):
            return [{"role": "assistant", "content": reply} for reply in self.given]

        def play(env, task):
            mishaps, number = Mishaps.current, self.numbers[task.id]
            mishaps.begin(number)
            game = self._play(env, task)
            action = yield next(game)
            while mishaps.survives(number, action):
                observation = game.send(action)
                action = yield replace(observation, reward=mishaps.paid(observation.reward + tip(action)))

        own_play = self._play if isinstance(self.kind, Scored) else play
        return patch.multiple(self._class, tasks=tasks, cell=cell, play=own_play)
