"""Episodes whose replies are given, with no model."""

import numpy as np
from transformers import AutoTokenizer

from craft.config import compose, read_settings
from craft.rollout.loop import EpisodeLoop, Job
from craft.rollout.prompts import Prompter
from craft.samplers import Completion

SETTINGS = read_settings(compose(["env=prompts"]))


def tokenizer_with(folder, template=None, special=(), plain=(), **roles):
    tokenizer = AutoTokenizer.from_pretrained(folder, **roles)
    tokenizer.add_tokens(list(special), special_tokens=True)
    tokenizer.add_tokens(list(plain))
    tokenizer.chat_template = template or tokenizer.chat_template
    return tokenizer


def prompter_for(tokenizer, chat_options=(), **prompt):
    model = SETTINGS.model.model_copy(update={"chat_options": dict(chat_options)})
    changes = {"model": model, "prompt": SETTINGS.prompt.model_copy(update=prompt)}
    return Prompter(tokenizer, SETTINGS.model_copy(update=changes))


def ids_of(tokenizer, text):
    return np.array(tokenizer.encode(text, add_special_tokens=False), np.int32)


class Speaker:
    """Says `text` after the first prompt that it sees, stopping at stop text as samplers do."""

    def __init__(self, tokenizer, text="", stop=()):
        self.tokenizer, self.ids, self.stop = tokenizer, ids_of(tokenizer, text), stop
        self.start, self.waiting = None, []

    def submit(self, requests):
        self.waiting += requests

    def poll(self):
        request = self.waiting.pop()
        self.start = self.start or len(request.prompt)
        rest = self.ids[len(request.prompt) - self.start :][: request.max_tokens]
        for count in range(1, len(rest) + 1):
            if any(stop in self.tokenizer.decode(rest[:count]) for stop in self.stop):
                break
        return [Completion(request.id, rest[:count], np.full(count, -1, np.float32))]

    def finish(self):
        pass


def loop_for(env, prompter, sampler=None, **rollout):
    tokenizer = prompter.tokenizer

    def decode(ids):
        return tokenizer.decode([token for token in ids if token != tokenizer.eos_token_id])

    settings = SETTINGS.rollout.model_copy(update=rollout)
    return EpisodeLoop(env, sampler or Speaker(tokenizer), prompter, decode, settings, temperature=1.0)


def play(env, prompter, *replies, **rollout):
    """The first task's episode. A reply is text, or its ids."""
    script = [ids_of(prompter.tokenizer, reply) if isinstance(reply, str) else reply for reply in replies]
    played = loop_for(env, prompter, **rollout).run([Job(env.tasks("train")[0], 0, script=script)])
    assert not played.errors
    return played.episodes[0]
