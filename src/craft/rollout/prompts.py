"""What the student and the teacher are shown in each turn."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field, replace

import jinja2
import numpy as np
from jinja2 import meta
from jinja2.sandbox import SandboxedEnvironment
from transformers import PreTrainedTokenizerBase

from craft.config.settings import Settings
from craft.envs import Observation, Task
from craft.envs.calls import Call
from craft.envs.reply import Reply
from craft.episode import Episode, Hint, Message, Opening, TokenIds, ToolSchema
from craft.errors import CraftError
from craft.rollout.chat import FRAME, QUESTION, SLOT, ChatFormat
from craft.rollout.openings import Openings, wrapped
from craft.rollout.replies import prefill_of
from craft.rollout.tool_calls import CallParser

_STUDENT_NAMES = {"task", "observation", "actions", "history", "turn"}
_TEACHER_NAMES = {"skills", "prompt"}
_INSTRUCTIONS = ("system", "developer")
_CHECKED_TOGETHER = 256


@dataclass(frozen=True)
class Prompt:
    message: str
    """In a conversation, only what is new since the last reply. So are `messages`."""
    ids: TokenIds
    shortened: bool
    messages: Sequence[Message] = ()
    tools: Sequence[ToolSchema] = ()
    opening: "Prompt | None" = None
    """The first prompt of the conversation that this one continues."""
    hint_tokens: int = 0
    """They come on top of `max_tokens`, so that teacher and student see the same history."""
    front: str = ""
    """A hint that stands before the chat template."""
    chat_options: Mapping[str, object] = field(default_factory=dict)
    plain: "Prompt | None" = None
    """For an opening that holds a hint, the same without it."""


@dataclass(frozen=True)
class PastTurn:
    number: int
    observation: str
    action: str
    prompt: Prompt | None = None
    """With `reply_ids`, what a conversation goes on from."""
    reply_ids: Sequence[int] | TokenIds = ()
    closed: bool = False
    """Whether the reply's last token is an end token."""


@dataclass(frozen=True)
class Scene:
    """All that a turn's prompt is made from."""

    task: Task
    observation: Observation
    past: Sequence[PastTurn]
    hint: Hint | None = None
    call: Call | None = None


def _compile(key: str, source: str, names: set[str]) -> jinja2.Template:
    jinja = SandboxedEnvironment(undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    try:
        unknown = meta.find_undeclared_variables(jinja.parse(source)) - names
    except jinja2.TemplateSyntaxError as error:
        raise CraftError(f"{key}, line {error.lineno}: {error.message}") from error
    if unknown:
        raise CraftError(f"{key} uses {', '.join(sorted(unknown))}; it can use {', '.join(sorted(names))}.")
    return jinja.from_string(source)


def _joined(messages: Sequence[Message]) -> str:
    return "\n\n".join(message["content"] for message in messages if message["role"] != "system")


def _name_of(task: Task) -> str:
    where = getattr(task.data, "where", None)
    return f"Task {task.id} ({where})" if where else f"Task {task.id}"


@contextmanager
def _blamed_on(task: Task) -> Iterator[None]:
    try:
        yield
    except CraftError as error:
        raise CraftError(f"{_name_of(task)}: {error}") from error


class Prompter:
    """A turn is one user message, or in a conversation the last turn's ids and the messages since."""

    def __init__(self, tokenizer: PreTrainedTokenizerBase, settings: Settings) -> None:
        self._settings = prompt = settings.prompt
        self.tokenizer, self.history, self.max_tokens = tokenizer, prompt.history, prompt.max_tokens
        self._templates = {
            key: _compile(f"prompt.{key}", getattr(prompt, key), _STUDENT_NAMES)
            for key in ("template", "next_template")
        }
        self._teacher = _compile("prompt.teacher_template", prompt.teacher_template, _TEACHER_NAMES)
        shown = self._teacher.render(skills=f"1{SLOT}", prompt=f"2{SLOT}").strip()
        if f"1{SLOT}" not in shown or f"2{SLOT}" not in shown:
            raise CraftError("prompt.teacher_template must show both {{ skills }} and {{ prompt }}.")
        if prompt.hint_place == "before_template" and not shown.endswith(f"2{SLOT}"):
            raise CraftError(
                "With prompt.hint_place=before_template, prompt.teacher_template must end in {{ prompt }}."
            )
        self.chat = ChatFormat(tokenizer, settings.model.chat_options)
        self._parsers: dict[bool, CallParser] = {}
        if prompt.system and SLOT not in self.chat.render([{"role": "system", "content": SLOT}, QUESTION]):
            raise CraftError(
                "prompt.system is set, and the model's chat template shows no system message. Set "
                "prompt.system=null, and put its text into the prompt."
            )
        if prompt.mode == "chat" or prompt.hint_place == "earlier_turn":
            self.chat.bridge([QUESTION])
        self._openings = Openings(self.chat, prompt.system)
        self._spare_tokens: int | None = None

    def for_evaluation(self, spare_tokens: int) -> "Prompter":
        """One that cuts no observation. It lets such a prompt pass `max_tokens` by `spare_tokens` instead."""
        prompter = copy(self)
        prompter._spare_tokens = spare_tokens
        return prompter

    def check(self, tasks: Sequence[Task]) -> None:
        """Refuses any task whose own messages cannot be shown whole. Only long ones are tokenised."""
        long = []
        for task in (task for task in tasks if task.messages):
            with _blamed_on(task):
                if task.tools:
                    self._parser(task)
                if self._openings.most_tokens(task) > self.max_tokens:
                    long.append(Scene(task, Observation(""), ()))
        for start in range(0, len(long), _CHECKED_TOGETHER):
            self.students(long[start : start + _CHECKED_TOGETHER])

    def converses(self, task: Task) -> bool:
        return self._settings.mode == "chat" or bool(task.messages or task.tools)

    def fits(self, prompt: Prompt) -> bool:
        """Only later prompts may not: nothing can be taken out of a conversation or in an evaluation."""
        spare = self._spare_tokens if prompt.shortened else 0
        return len(prompt.ids) - prompt.hint_tokens <= self.max_tokens + (spare or 0)

    def student(self, task: Task, observation: Observation, past: Sequence[PastTurn]) -> Prompt:
        return self.students([Scene(task, observation, past)])[0]

    def students(self, scenes: Sequence[Scene]) -> list[Prompt]:
        prompts = [
            prompt if prompt.opening or scene.call or self.fits(prompt) else self._shortened(scene)
            for scene, prompt in zip(scenes, self._whole(scenes), strict=True)
        ]
        hints = {n: s.hint for n, s in enumerate(scenes) if s.hint is not None and not prompts[n].opening}
        hinted = dict(zip(hints, self._hinted([(prompts[n], hints[n]) for n in hints]), strict=True))
        return [hinted.get(n, prompt) for n, prompt in enumerate(prompts)]

    def with_hint(self, prompt: Prompt, hint: Hint) -> Prompt:
        """The teacher's prompt. In a conversation the hint stands in the opening."""
        (hinted,) = self._hinted([(prompt.opening or prompt, hint)])
        if prompt.opening is None:
            return hinted
        ids = np.concatenate([hinted.ids, prompt.ids[len(prompt.opening.ids) :]])
        return replace(prompt, ids=ids, opening=hinted, hint_tokens=hinted.hint_tokens)

    def without_hint(self, prompt: Prompt) -> Prompt:
        """The student's prompt, for a turn that was played with a hint."""
        opening = prompt.opening
        if opening is None or opening.plain is None:
            return prompt.plain or prompt
        ids = np.concatenate([opening.plain.ids, prompt.ids[len(opening.ids) :]])
        return replace(prompt, ids=ids, opening=opening.plain, hint_tokens=0)

    def teacher_prompts(self, episode: Episode, hint: Hint) -> list[TokenIds]:
        """For each turn, the ids under which the teacher scores its reply. Each sequence holds the hint."""
        task, turns = episode.task, episode.turns
        openings = [
            turn.opening or Opening(0 if episode.conversation else number, task.tools, task.chat_options)
            for number, turn in enumerate(turns)
        ]
        firsts = {
            n: Prompt(t.prompt, t.prompt_ids, t.shortened, t.messages, o.tools, chat_options=o.chat_options)
            for n, (t, o) in enumerate(zip(turns, openings, strict=True))
            if o.turn == n
        }
        hinted = dict(zip(firsts, self._hinted([(prompt, hint) for prompt in firsts.values()]), strict=True))
        return [
            np.concatenate([hinted[opening.turn].ids, turn.prompt_ids[len(firsts[opening.turn].ids) :]])
            for turn, opening in zip(turns, openings, strict=True)
        ]

    def read(self, task: Task, response: str, ids: TokenIds, prompt_ids: TokenIds | None) -> Reply:
        """What the environment is given of a response. One that a person typed has no `prompt_ids`."""
        reply = Reply(response)
        reply.prefill = "" if prompt_ids is None else prefill_of(self.chat, prompt_ids)
        reply.message = {"role": "assistant", "content": response}
        if task.tools or (task.messages and getattr(self.tokenizer, "response_template", None)):
            self._parser(task).read(reply, ids, wrapped(task.tools), prompt_ids)
        return reply

    def reasoned(self, response: str) -> bool:
        """Whether the reply has its `<think>` block, counting what the chat template wrote for it."""
        whole = (response.prefill if isinstance(response, Reply) else self.chat.closing) + response
        return not self._settings.require_think or "</think>" in whole.partition("<think>")[2]

    def _parser(self, task: Task) -> CallParser:
        if (key := bool(task.tools)) not in self._parsers:
            self._parsers[key] = CallParser(self.chat, wrapped(task.tools))
        return self._parsers[key]

    def _whole(self, scenes: Sequence[Scene], dropped: int = 0) -> list[Prompt]:
        drafts = [self._draft(scene, dropped) for scene in scenes]
        encoded = self.chat.encode([text for _, text, _ in drafts])
        prompts = []
        for scene, (messages, _, closes), ids in zip(scenes, drafts, encoded, strict=True):
            tools, options = scene.task.tools, scene.task.chat_options
            prompt = Prompt(_joined(messages), ids, False, messages, tools, chat_options=options)
            if before := self._continued(scene):
                last = scene.past[-1]
                reply = np.asarray(last.reply_ids, np.int32)
                bridge = self.chat.after(int(reply[-1]) if last.closed else None, ids, closes)
                ids, opening = np.concatenate([before.ids, reply, bridge]), before.opening or before
                prompt = replace(prompt, ids=ids, opening=opening, hint_tokens=before.hint_tokens)
            prompts.append(prompt)
        return prompts

    def _continued(self, scene: Scene) -> Prompt | None:
        return scene.past[-1].prompt if scene.past and self.converses(scene.task) else None

    def _draft(self, scene: Scene, dropped: int) -> tuple[list[Message], str, bool]:
        """The turn's new messages, their text, and whether that opens with the last reply's end token."""
        task = scene.task
        if self._continued(scene):
            messages = list(scene.observation.messages) or [self._message("next_template", scene, dropped)]
            return messages, *self.chat.bridge(messages, task.tools, task.chat_options)
        if scene.call and len(task.messages) == 1 and task.messages[0]["role"] == "user":
            messages = self._openings.with_system(task.messages)  # Text, even if it looks templated.
        elif task.messages:
            with _blamed_on(task):
                opening = scene.observation.messages or task.messages
                messages = self._openings.messages(replace(task, messages=opening))
        else:
            messages = self._openings.with_system([self._message("template", scene, dropped)])
        if task.tools:
            self._parser(task)  # A model that cannot call them is refused at the first prompt.
        return messages, self.chat.render(messages, task.tools, options=task.chat_options), False

    def _message(self, key: str, scene: Scene, dropped: int) -> Message:
        try:
            text = self._templates[key].render(
                task=scene.task.text,
                observation=scene.observation.text,
                actions=scene.observation.actions,
                history=list(scene.past[max(0, len(scene.past) - self.history) + dropped :]),
                turn=len(scene.past) + 1,
            )
        except jinja2.TemplateError as error:
            raise CraftError(f"prompt.{key}: {error}") from error
        return {"role": "user", "content": text.strip()}

    def _shortened(self, scene: Scene) -> Prompt:
        """Past `max_tokens`, the oldest history goes first, and in training then the observation's end."""
        dropped, seen = 0, scene.observation
        while True:
            (prompt,) = self._whole([replace(scene, observation=seen)], dropped)
            if self.fits(prompt):
                return replace(prompt, shortened=True)
            if dropped < min(self.history, len(scene.past)):
                dropped += 1
            elif self._spare_tokens is not None:
                whole = replace(prompt, shortened=True)
                if scene.past or self.fits(whole):  # What the model's own actions led to ends its episode.
                    return whole
                raise CraftError(
                    f"{_name_of(scene.task)} begins with a prompt of {len(prompt.ids)} tokens, and an "
                    f"evaluation cuts no observation. Raise prompt.max_tokens from {self.max_tokens}."
                )
            elif seen.text and len(seen.text) >= sum(map(len, seen.actions)):
                seen = replace(seen, text=seen.text[: len(seen.text) * 3 // 4])
            elif seen.actions:
                seen = replace(seen, actions=seen.actions[: len(seen.actions) * 3 // 4])
            else:
                raise CraftError(
                    f"{_name_of(scene.task)} and the instructions alone take {len(prompt.ids)} tokens. "
                    f"Raise prompt.max_tokens from {self.max_tokens}."
                )

    def _hinted(self, pairs: Sequence[tuple[Prompt, Hint]]) -> list[Prompt]:
        """Each opening prompt with its hint."""
        drafts, texts = [], []
        for prompt, hint in pairs:
            if isinstance(hint, str) and self._settings.hint_place == "before_template":
                front = self._teacher.render(skills=hint, prompt=SLOT).rpartition(SLOT)[0]
                drafts.append(replace(prompt, front=front))
                texts.append(self.chat.as_text(front))
            else:
                messages = self._messages_with(hint, prompt)
                drafts.append(replace(prompt, message=_joined(messages), messages=messages))
                texts.append(self.chat.render(messages, prompt.tools, options=prompt.chat_options))
        prompts = []
        for (plain, _), draft, ids in zip(pairs, drafts, self.chat.encode(texts), strict=True):
            ids = np.concatenate([ids, plain.ids]) if draft.front else ids
            prompts.append(replace(draft, ids=ids, hint_tokens=len(ids) - len(plain.ids), plain=plain))
        return prompts

    def _messages_with(self, hint: Hint, prompt: Prompt) -> list[Message]:
        messages = list(prompt.messages) or [{"role": "user", "content": prompt.message}]
        at = max((n for n, message in enumerate(messages) if message["role"] == "user"), default=0)
        if isinstance(hint, str) and self._settings.hint_place == "message":
            content = self._teacher.render(skills=hint, prompt=messages[at]["content"]).strip()
            return [*messages[:at], {**messages[at], "content": content}, *messages[at + 1 :]]
        if FRAME in messages[0]:
            raise CraftError(
                "The prompt has been through the chat template, so no turn can be put before it. "
                "Give it as messages, or use a text hint with prompt.hint_place=message."
            )
        if isinstance(hint, str):  # The question, the hint as the model's own reply, and the question again.
            messages.insert(at, {"role": "assistant", "content": hint})
            messages.insert(at, messages[at + 1])
        else:  # After the task's system message, which takes the place of the hint's.
            system = messages[0]["role"] in _INSTRUCTIONS
            messages[system:system] = [m for m in hint if not (system and m["role"] in _INSTRUCTIONS)]
        whole = Task("", "", messages=messages, tools=prompt.tools, chat_options=prompt.chat_options)
        return self._openings.messages(whole)
