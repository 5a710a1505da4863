"""Messages as tokens, under the model's own chat template."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Any

import jinja2
from transformers import PreTrainedTokenizerBase

from craft.envs.calls import WRITTEN_REASONING
from craft.envs.controls import control_tokens, encoded, escaped
from craft.episode import Message, TokenIds, ToolSchema
from craft.errors import CraftError

SLOT = "CRAFT-MESSAGE-SLOT"
DATE = datetime(2025, 1, 1)
"""For templates that print today's date. A run must not change at midnight."""
QUESTION: Message = {"role": "user", "content": "A question."}
FRAME = "templated"
"""A message's key for the text before and after it, where its row had been through the template already."""


def _strings_changed(value: Any, change: Callable[[str], str]) -> Any:
    if isinstance(value, dict):
        return {_strings_changed(key, change): _strings_changed(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return [_strings_changed(item, change) for item in value]
    return change(value) if isinstance(value, str) else value


def call_of(name: str) -> Message:
    """A reply that calls a tool, with the slot as its argument."""
    function = {"name": name, "arguments": {"text": SLOT}}
    call = {"type": "function", "id": "call00000", "function": function}
    return {"role": "assistant", "content": "", "tool_calls": [call]}


class ChatFormat:
    """It escapes every text that it is given."""

    def __init__(self, tokenizer: PreTrainedTokenizerBase, options: Mapping[str, object]) -> None:
        if not tokenizer.chat_template:
            raise CraftError(
                f"{tokenizer.name_or_path} has no chat template. Use an instruction-tuned model."
            )
        self.tokenizer = tokenizer
        self._options = {"strftime_now": DATE.strftime, **options}
        # These steer transformers, and never reach the template.
        own = inspect.signature(tokenizer.apply_chat_template).parameters.keys()
        self._not_options = {*own, "messages"} - {"documents"}
        added = tokenizer.added_tokens_decoder
        self._special = control_tokens(tokenizer)
        self._controls = list(self._special.values())
        # Such as </tool_response>, which Qwen does not mark as special.
        self._tags = [t.content for t in added.values() if t.special or re.match(r"[<\[]", t.content)]
        self.closing = self.render([{"role": "user", "content": SLOT}]).partition(SLOT)[2]
        """What the template writes between a message and its reply."""

    def as_text(self, text: str, role: str = "user") -> str:
        return escaped(text, self._tags if role == "tool" else self._controls)

    def before_control(self, text: str) -> str:
        return text[: min((text.index(token) for token in self._controls if token in text), default=None)]

    def render(
        self,
        messages: Sequence[Message],
        tools: Sequence[ToolSchema] = (),
        asks: bool = True,
        options: Mapping[str, object] | None = None,
    ) -> str:
        """For `encode`. With `asks`, it ends where the model's reply begins. `options` are a task's own."""
        if frame := messages[0].get(FRAME):
            return self.as_text(messages[0]["content"]).join(frame)
        if options and (refused := self._not_options & options.keys()):
            raise CraftError(
                f"chat_template_kwargs has {min(refused)}, which is not an option of a chat template. Remove "
                "it."
            )
        text = self._applied(messages, tools, asks, options)
        written = {n: m[WRITTEN_REASONING] for n, m in enumerate(messages) if WRITTEN_REASONING in m}
        if not (dropped := {n: parts for n, parts in written.items() if self.as_text(parts[0]) not in text}):
            return text
        # Templates drop old reasoning, or know no field for it. So it passes through as a slot in the text.
        slotted = list(messages)
        for n, (_, answer) in dropped.items():
            slotted[n] = messages[n] | {"content": f"{SLOT}-{n}-{answer}"}
        text = self._applied(slotted, tools, asks, options)
        for n, (reasoning, _) in dropped.items():
            text = text.replace(f"{SLOT}-{n}-", f"<think>{self.as_text(reasoning)}</think>", 1)
        return text

    def _applied(
        self,
        messages: Sequence[Message],
        tools: Sequence[ToolSchema],
        asks: bool,
        options: Mapping[str, object] | None,
    ) -> str:
        chat = [self._message_as_text(message) for message in messages]
        offered = self._all_as_text(list(tools)) if tools else None
        chosen = self._options | (self._all_as_text(dict(options)) if options else {})
        try:
            return self.tokenizer.apply_chat_template(
                chat, tools=offered, tokenize=False, add_generation_prompt=asks, **chosen
            )
        except (jinja2.TemplateError, TypeError, ValueError) as error:
            roles = ", ".join(message["role"] for message in messages)
            raise CraftError(f"The model's chat template refuses the messages {roles}: {error}") from error

    def _message_as_text(self, message: Message) -> Message:
        others = {name: part for name, part in message.items() if name not in ("role", "content")}
        content = self.as_text(message["content"], message["role"])
        return message | (self._all_as_text(others) if others else {}) | {"content": content}

    def _all_as_text(self, value: Any) -> Any:
        """One search of the whole spares the many small strings of a schema theirs."""
        spelt = repr(value)
        suspect = "\\u" in spelt or any(token in spelt for token in self._controls)
        return _strings_changed(value, self.as_text) if suspect else value

    def encode(self, texts: Sequence[str]) -> list[TokenIds]:
        return encoded(self.tokenizer, texts)

    def bridge(
        self,
        messages: Sequence[Message],
        tools: Sequence[ToolSchema] = (),
        options: Mapping[str, object] | None = None,
    ) -> tuple[str, bool]:
        """The text from the end of a reply to the start of the next, and whether it opens with an end token.

        It is rendered after a stand-in for the reply, so the template cannot rewrite what was sampled.
        """
        first = messages[0]
        reply = {"role": "assistant", "content": SLOT}
        earlier = [QUESTION, call_of(first.get("name", "tool")) if first["role"] == "tool" else reply]
        alone = self.render(earlier, tools, asks=False, options=options).partition(SLOT)[2].rstrip()
        _, found, after = self.render([*earlier, *messages], tools, options=options).partition(SLOT)
        if not found:
            raise CraftError(
                "The model's chat template drops earlier replies, so it cannot hold a conversation. Use "
                "another model, or prompt.mode=single where the environment allows it."
            )
        if first["role"] != "tool":
            return after, bool(alone)
        closer = max((token for token in self._controls if alone.endswith(token)), key=len, default="")
        if not after.startswith(rest_of_call := alone.removesuffix(closer)):
            raise CraftError(
                "The model's chat template rewrites a tool call once its result follows, so the sampled "
                "tokens cannot be kept. Use another model for tools."
            )
        return after.removeprefix(rest_of_call), bool(closer)

    def after(self, end: int | None, bridge: TokenIds, closes: bool) -> TokenIds:
        """The bridge without its end token, where the model has written `end` for it."""
        for place, token in enumerate(bridge[:2].tolist() if end is not None else ()):
            if token == end or (closes and token in self._special):
                return bridge[place + 1 :]
        return bridge
