"""The replies that `method=sft` imitates: those in a column, or the environment's expert's."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from craft.envs import Environment
from craft.episode import Message, Task, TokenIds
from craft.errors import CraftError
from craft.rollout.chat import QUESTION
from craft.rollout.loop import Job
from craft.rollout.prompts import Prompt, Prompter, Scene

_MEASURED_CELLS = 256


@dataclass(frozen=True)
class Scripts:
    column: str
    env: Environment
    prompter: Prompter
    end_ids: Collection[int]
    max_tokens: int

    @property
    def _has_expert(self) -> bool:
        return type(self.env).expert is not Environment.expert

    def job(self, task: Task, seed: int) -> Job | None:
        """None where there is nothing to imitate."""
        if found := self._written(task):
            task, replies = found
            ids = [self._ids(task, reply) for reply in replies]
            return Job(task, seed, writer=lambda scene, _: next(iter(ids[len(scene.past) :]), None))
        return Job(task, seed, writer=self._ask_expert) if self._has_expert else None

    def check(self, tasks: Sequence[Task]) -> None:
        written = list(filter(None, map(self._written, tasks)))
        if not written and not self._has_expert:
            raise CraftError(
                f"method=sft has nothing to imitate: no training task has anything in {self.column!r}, and "
                f"{type(self.env).__name__} has no expert. Name the column with method.column."
            )
        for task, replies in sorted(written, key=lambda pair: len(str(pair[1])))[-_MEASURED_CELLS:]:
            for reply in replies:
                self._ids(task, reply)

    def _written(self, task: Task) -> tuple[Task, list[Message]] | None:
        """Messages that stand before the cell's first reply take the place of the task's prompt."""
        if (cell := self.env.cell(task, self.column)) is None:
            return None
        messages = [{"role": "assistant", "content": cell}] if isinstance(cell, str) else list(cell)
        roles = [message["role"] for message in messages]
        first = roles.index("assistant") if "assistant" in roles else None
        if first is None or not set(roles[first:]) <= (
            {"assistant", "tool"} if task.tools else {"assistant"}
        ):
            raise CraftError(
                f"Task {task.id}: the column {self.column} must hold replies, as messages with the role "
                "assistant. After the first reply it may hold only more replies, and the results of the "
                "tools in env.tools."
            )
        replies = [message for message in messages if message["role"] == "assistant"]
        return replace(task, messages=messages[:first] or task.messages), replies

    def _ask_expert(self, scene: Scene, prompt: Prompt) -> TokenIds:
        history = [(past.observation, past.action) for past in scene.past]
        text = self.env.expert(scene.task, history, scene.observation)
        return self._ids(scene.task, {"role": "assistant", "content": text})

    def _ids(self, task: Task, reply: Message) -> TokenIds:
        """As the model would have to write it: up to the stop text, or else up to its end token."""
        chat, text = self.prompter.chat, self.prompter.chat.as_text(reply["content"])
        stops = any(text.endswith(stop) for stop in self.env.stop)
        asked = chat.render([QUESTION], task.tools, options=task.chat_options)
        answered = chat.render([QUESTION, reply], task.tools, asks=False, options=task.chat_options)
        if answered.startswith(asked) and not stops:
            text = answered.removeprefix(asked)
        elif reply.get("tool_calls"):
            raise CraftError(
                f"Task {task.id}: the chat template does not write a reply's tool calls as it asks for them, "
                "so they cannot be imitated. Use another model."
            )
        ids = chat.encode([text])[0].tolist()
        if not stops:
            ids.append(chat.tokenizer.eos_token_id)
            ids = ids[
                : 1 + next(place for place, token in enumerate(ids) if token in {*self.end_ids, ids[-1]})
            ]
        if len(ids) > self.max_tokens:
            raise CraftError(
                f"Task {task.id}: a reply to imitate has {len(ids)} tokens. "
                f"Raise rollout.max_response_tokens from {self.max_tokens}."
            )
        return np.array(ids, np.int32)
