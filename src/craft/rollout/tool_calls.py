"""A reply's tool calls, read by transformers' parser in the format that the chat template writes."""

import re
from collections.abc import Sequence
from typing import Any

from craft.envs.reply import Reply, reasoning_in, without_reasoning
from craft.episode import Message, TokenIds, ToolSchema
from craft.errors import CraftError
from craft.rollout.chat import QUESTION, ChatFormat, call_of

_NAMED = {"function": {"name": "{name}", "arguments": "{content}"}}
_FORMATS: list[dict[str, Any]] = [
    {  # Qwen3.5, Qwen3-Coder
        "open_pattern": r"<tool_call>\s*<function=(?P<name>[^>]*)>",
        "close": "</tool_call>",
        "content": "xml-inline",
        "content_args": {"tag_pattern": r"<parameter=(?P<key>[^>]*)>\n?(?P<value>.*?)\n?</parameter>"},
        "transform": _NAMED,
    },
    {  # Qwen2.5, Qwen3
        "open_pattern": r"<tool_call>\s*(?=\{)",
        "close": "</tool_call>",
        "content": "json",
        "transform": {"function": "{content}"},
    },
    {  # Llama 3.1 to 3.3: a bare object
        "open_pattern": r'(?:<\|python_tag\|>)?\{\s*(?:"type": ?"function",\s*)?'
        r'"name": ?"(?P<name>[^"]*)",\s*"parameters":',
        "close_pattern": r'\}[\s;]*(?=\{\s*"(?:name|type)"|\Z)',
        "content": "json",
        "transform": _NAMED,
    },
]
_UNREAD_CALL = re.compile(
    r'<tool_call>|<\|python_tag\|>|^\s*\{\s*"name": ?"[^"]*",\s*"(parameters|arguments)"'
)


class CallParser:
    """By the tokenizer's own `response_template`, where it has one."""

    def __init__(self, chat: ChatFormat, tools: Sequence[ToolSchema]) -> None:
        self._chat, self._schema = chat, None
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
        known = next((form for form in _FORMATS if re.search(form["open_pattern"], call)), None)
        if known is None:
            raise CraftError(
                f"{model} writes tool calls in a format that is not known here. "
                "Describe it as response_template in its tokenizer_config.json."
            )
        text = {"repeats": True, "join": "", "content_args": {"strip": False}}
        fields = {"tool_calls": known | {"repeats": True}, "content": text}
        self._schema = {"start_anchor": "\0", "fields": fields}

    def read(self, reply: Reply, ids: TokenIds, tools: Sequence[ToolSchema]) -> None:
        """Sets the reply's message, or its problem."""
        tokenizer = self._chat.tokenizer
        try:
            if self._schema is None:
                text = tokenizer.decode([token for token in ids.tolist() if token < len(tokenizer)])
                found = tokenizer.parse_response(text, prefix=self._chat.closing, tools=list(tools))
            else:
                found = tokenizer.parse_response(
                    without_reasoning(reply), self._schema, prefix="", tools=list(tools)
                )
                found["content"] = found.get("content", "").strip()
                found |= {"reasoning_content": reasoning} if (reasoning := reasoning_in(reply)) else {}
            message = {"role": "assistant", **found, "content": found.get("content") or ""}
            if tools and _UNREAD_CALL.search(message["content"]):
                raise ValueError("it is not in the format that was asked for")
            if "tool_calls" in message:
                message["tool_calls"] = [_checked(call) for call in message["tool_calls"]]
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            reply.problem = f"The tool call is malformed: {error.__cause__ or error}" if tools else ""
        else:
            reply.message = message


def _checked(call: Message) -> Message:
    function = call["function"]
    if not isinstance(function, dict) or not isinstance(function.get("name"), str):
        raise ValueError("it has no name")
    if not isinstance(arguments := function.get("arguments", {}), dict):
        raise ValueError("its arguments are not an object")
    return {"type": "function", "function": {"name": function["name"], "arguments": arguments}}
