"""The one place where text becomes tokens."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jinja2
import numpy as np
from jinja2 import meta
from jinja2.sandbox import SandboxedEnvironment
from transformers import PreTrainedTokenizerBase

from craft.config.settings import Settings
from craft.envs import Observation, Task
from craft.episode import Episode, TokenIds
from craft.errors import CraftError
from craft.rollout.replies import open_reasoning

_SLOT = "CRAFT-MESSAGE-SLOT"
_STUDENT_NAMES = {"task", "observation", "actions", "history", "turn"}
_TEACHER_NAMES = {"skills", "prompt"}


@dataclass(frozen=True)
class PastTurn:
    number: int
    observation: str
    action: str


@dataclass(frozen=True)
class Prompt:
    message: str
    ids: TokenIds
    shortened: bool


def _compile(key: str, source: str, names: set[str]) -> jinja2.Template:
    jinja = SandboxedEnvironment(undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    try:
        unknown = meta.find_undeclared_variables(jinja.parse(source)) - names
    except jinja2.TemplateSyntaxError as error:
        raise CraftError(f"{key}, line {error.lineno}: {error.message}") from error
    if unknown:
        raise CraftError(f"{key} uses {', '.join(sorted(unknown))}; it can use {', '.join(sorted(names))}.")
    return jinja.from_string(source)


class Prompter:
    """Renders a turn as one user message under the model's chat template."""

    def __init__(self, tokenizer: PreTrainedTokenizerBase, settings: Settings) -> None:
        prompt = settings.prompt
        self.tokenizer = tokenizer
        self.history = prompt.history
        self.max_tokens = prompt.max_tokens
        self._require_think = prompt.require_think
        self._student = _compile("prompt.template", prompt.template, _STUDENT_NAMES)
        self._teacher = _compile("prompt.teacher_template", prompt.teacher_template, _TEACHER_NAMES)
        shown = self._teacher.render(skills=f"1{_SLOT}", prompt=f"2{_SLOT}")
        if f"1{_SLOT}" not in shown or f"2{_SLOT}" not in shown:
            raise CraftError("prompt.teacher_template must show both {{ skills }} and {{ prompt }}.")
        if not tokenizer.chat_template:
            raise CraftError(f"{tokenizer.name_or_path} has no chat template. Use an instruction model.")
        chat = tokenizer.apply_chat_template(
            [{"role": "user", "content": _SLOT}],
            tokenize=False,
            add_generation_prompt=True,
            **settings.model.chat_options,
        )
        self._opening, _, self._closing = chat.partition(_SLOT)
        self.prefill = open_reasoning(self._closing)
        self._control_tokens = [t.content for t in tokenizer.added_tokens_decoder.values() if t.special]

    def student(self, task: Task, observation: Observation, past: Sequence[PastTurn]) -> Prompt:
        """Past `max_tokens`, the oldest history goes first, then the end of the observation."""
        shown = list(past[max(0, len(past) - self.history) :])
        for dropped in range(len(shown) + 1):
            prompt = self._render(task, observation, shown[dropped:], len(past) + 1, shortened=dropped > 0)
            if len(prompt.ids) <= self.max_tokens:
                return prompt
        while observation.text or observation.actions:
            if len(observation.text) >= sum(map(len, observation.actions)):
                observation = replace(observation, text=observation.text[: len(observation.text) * 3 // 4])
            else:
                kept = len(observation.actions) * 3 // 4
                observation = replace(observation, actions=observation.actions[:kept])
            prompt = self._render(task, observation, [], len(past) + 1, shortened=True)
            if len(prompt.ids) <= self.max_tokens:
                return prompt
        raise CraftError(
            f"Task {task.id} and the instructions alone take {len(prompt.ids)} tokens. "
            f"Raise prompt.max_tokens from {self.max_tokens}."
        )

    def with_skills(self, prompt: Prompt, skills: str) -> Prompt:
        """The teacher's prompt. Skills come on top of `max_tokens`, so both see the same history."""
        message = self._teacher.render(skills=skills, prompt=prompt.message).strip()
        return Prompt(message, self.encode(message), prompt.shortened)

    def teacher_prompts(self, episode: Episode, hint: str) -> list[TokenIds]:
        """For each turn, the ids under which the teacher scores its reply."""
        prompts = (Prompt(turn.prompt, turn.prompt_ids, turn.shortened) for turn in episode.turns)
        return [self.with_skills(prompt, hint).ids for prompt in prompts]

    def encode(self, message: str) -> TokenIds:
        message = message.encode(errors="replace").decode()  # Tokenizers refuse lone surrogates.
        if any(token in message for token in self._control_tokens):
            # A page or a reply that spells out a control token must stay text.
            ids = self._ids(self._opening) + self._ids(message, as_text=True) + self._ids(self._closing)
        else:
            ids = self._ids(self._opening + message + self._closing)
        return np.array(ids, dtype=np.int32)

    def reasoned(self, response: str) -> bool:
        """Whether the reply has its `<think>` block, counting what the chat template wrote for it."""
        whole = self._closing + response
        return not self._require_think or "</think>" in whole.partition("<think>")[2]

    def _ids(self, text: str, as_text: bool = False) -> list[int]:
        return self.tokenizer.encode(
            text, add_special_tokens=False, split_special_tokens=as_text, verbose=False
        )

    def _render(
        self, task: Task, observation: Observation, history: list[PastTurn], turn: int, shortened: bool
    ) -> Prompt:
        try:
            message = self._student.render(
                task=task.text,
                observation=observation.text,
                actions=observation.actions,
                history=history,
                turn=turn,
            ).strip()
        except jinja2.TemplateError as error:
            raise CraftError(f"prompt.template: {error}") from error
        return Prompt(message, self.encode(message), shortened)
