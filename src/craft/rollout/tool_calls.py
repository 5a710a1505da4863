"""A reply as a message: its reasoning, its text and its tool calls."""

import json
import re
from collections.abc import Sequence
from typing import Any

from craft.envs.reply import Reply, split_reasoning
from craft.episode import Message, TokenIds, ToolSchema
from craft.errors import CraftError
from craft.rollout.call_formats import FORMATS, TAGGED_CALL, UNFINISHED, WRONG_FORMAT, CallFormat
from craft.rollout.chat import QUESTION, ChatFormat, call_of
from craft.rollout.replies import spelled_out

_ONE_OBJECT = {"start_anchor": "\0", "fields": {"call": {"content": "json"}}}
_PROBE = "\ufdd0"
"""Put after a reply, it shows which field the reply left open. Unicode keeps it for internal use."""


class CallParser:
    """By the tokenizer's own `response_template` if it has one, or else in the chat template's format."""

    def __init__(self, chat: ChatFormat, tools: Sequence[ToolSchema]) -> None:
        self._tokenizer = chat.tokenizer
        self._format: CallFormat | None = None
        if not tools:
            return
        name, model = tools[0]["function"]["name"], chat.tokenizer.name_or_path
        if chat.render([QUESTION], tools) == chat.render([QUESTION]):
            raise CraftError(
                f"The chat template of {model} does not offer tools. Use a model that calls them."
            )
        chat.bridge([{"role": "tool", "name": name, "tool_call_id": "call00000", "content": "-"}], tools)
        if getattr(chat.tokenizer, "response_template", None):
            return
        call = chat.render([QUESTION, call_of(name)], tools, asks=False).rpartition(QUESTION["content"])[2]
        self._format = next((form for form in FORMATS if re.search(form.sign, call)), None)
        if self._format is None:
            raise CraftError(
                f"{model} writes tool calls in a format that craft does not know. Describe it as "
                "response_template in its tokenizer_config.json."
            )

    def read(
        self, reply: Reply, ids: TokenIds, tools: Sequence[ToolSchema], prompt_ids: TokenIds | None = None
    ) -> None:
        """Sets the reply's message, or its problem."""
        try:
            if self._format is None:
                found = self._by_response_template(ids, list(tools), self._prefix(reply, prompt_ids))
            else:
                found = self._by_format(self._format, reply, list(tools))
            message = {"role": "assistant", **found, "content": found.get("content") or ""}
            if "tool_calls" in message:
                message["tool_calls"] = [_checked(call) for call in message["tool_calls"]]
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            reply.problem = f"The tool call is malformed: {error.__cause__ or error}" if tools else ""
        else:
            reply.message = message

    def _by_format(self, form: CallFormat, reply: Reply, tools: list[ToolSchema]) -> Message:
        reasoning, answer = split_reasoning(reply) if form.parts_reasoning or reply.prefill else ("", reply)
        content, calls = form.split(str(answer), [tool["function"]["name"] for tool in tools])
        found: Message = {"content": content}
        if reasoning:
            found["reasoning_content"] = reasoning
        if calls:
            found["tool_calls"] = [self._typed({"function": call}, tools) for call in calls]
        return found

    def _typed(self, call: Message, tools: list[ToolSchema]) -> Message:
        """transformers' parser makes "7" a number where the tool's schema asks for one."""
        return self._tokenizer.parse_response(json.dumps(call), _ONE_OBJECT, prefix="", tools=tools)["call"]

    def _prefix(self, reply: Reply, prompt_ids: TokenIds | None) -> str:
        """The prompt, unless the parser would take an earlier reply in it for the start of this one."""
        if prompt_ids is None:
            return reply.prefill
        prompt = spelled_out(self._tokenizer, prompt_ids)
        try:
            earlier = self._tokenizer.parse_response("", prefix=prompt)
        except ValueError:
            return reply.prefill
        return reply.prefill if earlier.get("tool_calls") or earlier.get("content") else prompt

    def _by_response_template(self, ids: TokenIds, tools: list[ToolSchema], prefix: str) -> Message:
        text = spelled_out(self._tokenizer, ids)
        found = self._tokenizer.parse_response(text, prefix=prefix, tools=tools)
        if tools and found.get("tool_calls") and self._ends_inside_a_call(text, prefix):
            raise ValueError(UNFINISHED)
        if tools and re.search(TAGGED_CALL, found.get("content") or ""):
            raise ValueError(WRONG_FORMAT)
        return found

    def _ends_inside_a_call(self, text: str, prefix: str) -> bool:
        """The parser closes whatever is open at the end, and keeps the arguments that are whole."""
        parser = self._tokenizer.get_response_parser(prefix=prefix)
        try:
            events: list[dict[str, Any]] = parser.feed(f"{text}\n{_PROBE}") + parser.finalize()[1]
        except ValueError:
            return True
        return any(event["field"] == "tool_calls" and _PROBE in event.get("text", "") for event in events)


def _checked(call: Message) -> Message:
    function = call["function"]
    if not isinstance(function, dict) or not isinstance(function.get("name"), str):
        raise ValueError("it has no name")
    if not isinstance(arguments := function.get("arguments"), dict | None):
        raise ValueError("its arguments are not an object")
    return {"type": "function", "function": function | {"arguments": arguments or {}}}
