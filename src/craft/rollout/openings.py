"""A task's own messages under the chat template: all of them shown, or else refused."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import takewhile
from typing import NamedTuple

from craft.episode import Message, Task, ToolSchema
from craft.errors import CraftError
from craft.rollout.chat import FRAME, QUESTION, SLOT, ChatFormat

# How the templates of the usual families begin.
_TEMPLATED = re.compile(
    r"\s*(<s>|<bos>|<\|begin_of_text\|>|<\uff5cbegin\u2581of\u2581sentence\uff5c>|\[gMASK\]<sop>)?\s*"
    r"((<\|im_start\|>|<\|start_header_id\|>|<start_of_turn>|<\|turn>|<\|start\|>)(system|developer|user)"
    r"|<\|(system|user)\|>|<\uff5cUser\uff5c>|\[INST\].*\[/INST\]|\[SYSTEM_PROMPT\].*\[/INST\])",
    re.DOTALL,
)


class _Outline(NamedTuple):
    """What decides whether a template shows a message."""

    role: str
    has_text: bool
    calls: int


class _Shown(NamedTuple):
    roles: tuple[str, ...]
    overhead: int
    """Bytes, at least as many as the template adds."""


def wrapped(tools: Sequence[ToolSchema]) -> list[ToolSchema]:
    """Some data sets leave out what stands round a function's schema."""
    return [tool if "function" in tool else {"type": "function", "function": tool} for tool in tools]


def size_of(text: str) -> int:
    """No token is shorter than a byte."""
    return len(text.encode(errors="replace"))


class Openings:
    def __init__(self, chat: ChatFormat, system: str | None) -> None:
        self._chat, self._system = chat, system
        self._shown = lru_cache(maxsize=4096)(self._try_outline)

    def messages(self, task: Task) -> list[Message]:
        """To be rendered. Instructions take the role that the template has for them."""
        if framed := self._framed(task):
            return [framed]
        messages = self.with_system(task.messages)
        roles = self._shown_of(messages, task).roles
        return [message | {"role": role} for message, role in zip(messages, roles, strict=True)]

    def most_tokens(self, task: Task) -> int:
        """A bound on the opening's length. Plain text needs no rendering for it."""
        messages = self.messages(task)
        plain = all(
            message.keys() == {"role", "content"} and message["role"] != "tool" for message in messages
        )
        if plain and not task.tools and not task.chat_options:
            return self._shown_of(messages, task).overhead + sum(size_of(m["content"]) for m in messages)
        text = self._chat.render(messages, task.tools, options=task.chat_options)
        if lost := [name for tool in wrapped(task.tools) if (name := tool["function"]["name"]) not in text]:
            raise CraftError(
                f"The prompt does not show the tool {lost[0]}. Give the prompt as messages and not as "
                "templated text, and give the tool's full JSON schema."
            )
        return size_of(text)

    def with_system(self, messages: Sequence[Message]) -> list[Message]:
        if self._system and messages[0]["role"] not in ("system", "developer"):
            return [{"role": "system", "content": self._system}, *messages]
        return list(messages)

    def _shown_of(self, messages: Sequence[Message], task: Task) -> _Shown:
        outline = tuple(
            _Outline(m["role"], bool(m["content"].strip()), len(m.get("tool_calls") or ())) for m in messages
        )
        # A switch can hide a message. Other options are data, and may differ in every row.
        switches = tuple(
            (name, value) for name, value in task.chat_options.items() if isinstance(value, bool)
        )
        return self._shown(outline, bool(task.tools), switches)

    def _try_outline(
        self, outline: tuple[_Outline, ...], tools: bool, switches: tuple[tuple[str, bool], ...]
    ) -> _Shown:
        try:
            return self._rendered(outline, tools, dict(switches))
        except CraftError:
            renamed = tuple(
                part._replace(role="system") if part.role == "developer" else part for part in outline
            )
            if renamed == outline:
                raise
        try:
            return self._rendered(renamed, tools, dict(switches))
        except CraftError as error:
            raise CraftError(f"Its developer message was also tried as a system message. {error}") from error

    def _rendered(self, outline: Sequence[_Outline], tools: bool, options: Mapping[str, object]) -> _Shown:
        """A mark stands for each part, and must come out again."""
        messages, marks = _marked(outline)
        parameters = {"type": "object", "properties": {"text": {"type": "string", "description": "Text."}}}
        function = {"name": "tool", "description": "A tool.", "parameters": parameters}
        text = self._chat.render(messages, wrapped([function] * tools), options=options)
        if lost := [part for mark, part in marks.items() if mark not in text]:
            raise CraftError(
                f"The model's chat template leaves out {lost[0]}. "
                "Move that into a message that it shows, or use another model."
            )
        return _Shown(tuple(part.role for part in outline), size_of(text))

    def _framed(self, task: Task) -> Message | None:
        """Text that has been through the template, as its last user's message and what stands round that."""
        if len(task.messages) > 1 or not self._looks_templated(text := task.messages[0]["content"]):
            return None
        opening, closing = self._user_marks
        head, found, tail = text.rpartition(closing.rstrip())
        before, opened, content = head.rpartition(opening)
        if not (found and opened) or ((end := self._chat.tokenizer.eos_token) and end in tail):
            raise CraftError(
                "The prompt has been through a chat template already, but does not end as this model's "
                f"template does before a reply, with {closing!r}. Give the plain text or the messages."
            )
        if self._system and self._system not in before:
            raise CraftError(
                "The prompt has been through the chat template, so prompt.system cannot be added. Give the "
                "plain text or the messages, or set prompt.system=null."
            )
        first = self._chat.tokenizer.bos_token or ""
        if self._bare.startswith(first) and not before.lstrip().startswith(first):
            before = first + before  # Scripts take it off, for the tokenizer to add again.
        asked = self._chat.before_control(content)  # Calls and their results may follow it.
        after = content.removeprefix(asked) + found + tail
        return {"role": "user", "content": asked, FRAME: (before + opened, after)}

    def _looks_templated(self, text: str) -> bool:
        if _TEMPLATED.match(text):
            return True
        if not text.startswith(("<", "[")):
            return False
        opening, closing = self._user_marks
        return (
            bool(closing.strip())
            and opening in text
            and closing.rstrip() in text
            and text[:4] == self._bare[:4]
        )

    @cached_property
    def _bare(self) -> str:
        return self._chat.render([{"role": "user", "content": SLOT}])

    @cached_property
    def _user_marks(self) -> tuple[str, str]:
        """What the template writes before every message of the user's, and between it and any reply."""
        reply = {"role": "assistant", "content": SLOT}
        asked = {"role": "user", "content": SLOT}
        parts = self._chat.render([asked, reply, asked]).split(SLOT)
        alone = self._chat.render([QUESTION, reply], asks=False).rpartition(SLOT)[2]
        if len(parts) != 4:
            return self._bare.partition(SLOT)[0] or SLOT, self._chat.closing or SLOT
        opening = parts[2].removeprefix(_shared_start(alone, parts[2]))
        return opening or SLOT, _shared_start(parts[1], self._chat.closing) or SLOT


def _shared_start(first: str, second: str) -> str:
    """Without the bracket that two different tags open with."""
    pairs = takewhile(lambda pair: pair[0] == pair[1], zip(first, second, strict=False))
    return "".join(character for character, _ in pairs).rstrip("<|[")


def _marked(outline: Sequence[_Outline]) -> tuple[list[Message], dict[str, str]]:
    """Messages of that outline, and what each of their marks stands for."""
    messages: list[Message] = []
    marks: dict[str, str] = {}
    unanswered: list[str] = []

    def mark(part: str) -> str:
        marks[text := f"{SLOT}-{len(marks)}-"] = part
        return text

    for number, (role, has_text, calls) in enumerate(outline, 1):
        place = f"message {number} ({role})"
        message: Message = {"role": role, "content": mark(f"the text of {place}") if has_text else ""}
        if calls:
            unanswered = [f"call{number:03d}{call:02d}" for call in range(calls)]
            message["tool_calls"] = [
                {
                    "type": "function",
                    "id": call_id,
                    "function": {"name": "tool", "arguments": {"text": mark(f"a tool call in {place}")}},
                }
                for call_id in unanswered
            ]
        if role == "tool":
            message |= {"name": "tool", "tool_call_id": unanswered.pop(0) if unanswered else "call00000"}
        messages.append(message)
    return messages, marks
