"""The ways in which models write tool calls.

Each call is read to its own end, so an argument may hold any markup. One that has no end is malformed.
"""

import json
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

ToolCall = dict[str, Any]
"""A name and arguments."""
Found = tuple[list[ToolCall], int]
"""Calls, and where in the text they end."""

UNFINISHED = "it is not finished"
WRONG_FORMAT = "it is not in the format that was asked for"

# The tag begins a line, or something like a call follows it. Elsewhere it is only spoken of.
TAGGED_CALL = r"\n?(?m:^)[ \t]*<tool_call>|<tool_call>(?=\s*(?:[{\[]|<(?!/)|\Z))"
_REASONING = r"(?i:<think>.*?</think>|^<think>.*)"
_NAMED_OBJECT = re.compile(r'\s*\{\s*(?:"type":\s*"function",\s*)?"name":\s*"(?P<name>[^"]*)"')
_UNTAGGED_CALL = re.compile(_NAMED_OBJECT.pattern + r',\s*"(?:arguments|parameters)"')
_CLOSING_TAG = re.compile(r"\s*</tool_call>\s*")
_FUNCTION = re.compile(r"\s*<function=(?P<name>[^>\n]*)>")
_PARAMETER = re.compile(
    r"\s*<parameter=(?P<key>[^>\n]*)>\n?(?P<value>.*?)\n?</parameter>"
    r"(?=\s*(?:<parameter=|</function>|</tool_call>))",
    re.DOTALL,
)
_FUNCTION_END = re.compile(r"(?:\s*</function>)?\s*</tool_call>\s*")


def _json_at(text: str, start: int) -> tuple[Any, int]:
    value, length = json.JSONDecoder().raw_decode(rest := text[start:].lstrip())
    return value, len(text) - len(rest) + length


def _fault(text: str, start: int) -> ValueError:
    return ValueError(WRONG_FORMAT if "</tool_call>" in text[start:] else UNFINISHED)


def _tagged_json(text: str, opening: re.Match[str], offered: Collection[str]) -> Found:
    call, end = _json_at(text, opening.end())
    if not (closing := _CLOSING_TAG.match(text, end)):
        raise _fault(text, end)
    return [call], closing.end()


def _tagged_xml(text: str, opening: re.Match[str], offered: Collection[str]) -> Found:
    if not (function := _FUNCTION.match(text, opening.end())):
        raise _fault(text, opening.end())
    arguments, end = {}, function.end()
    while parameter := _PARAMETER.match(text, end):
        arguments[parameter["key"]], end = parameter["value"], parameter.end()
    if not (closing := _FUNCTION_END.match(text, end)):
        raise _fault(text, end)
    return [{"name": function["name"], "arguments": arguments}], closing.end()


def _bare_json(text: str, opening: re.Match[str], offered: Collection[str]) -> Found | None:
    """Calls run to the end of the reply. With no tag to tell, other JSON is part of the answer."""
    named = _NAMED_OBJECT.match(text, opening.end())
    tagged, names_tool = bool(opening[0]), bool(named and named["name"] in offered)
    objects, rest = [], text[opening.end() :]
    try:
        while rest.lstrip().startswith("{"):
            value, end = _json_at(rest, 0)
            objects.append(value)
            rest = rest[end:].lstrip().removeprefix(";")
    except ValueError:
        if tagged or names_tool:
            raise
        return None
    if objects and not rest.strip() and all(isinstance(each.get("parameters"), dict) for each in objects):
        return [{"name": each.get("name"), "arguments": each["parameters"]} for each in objects], len(text)
    if tagged or (names_tool and not text[: opening.start()].strip()):
        raise ValueError(WRONG_FORMAT)
    return None


@dataclass(frozen=True)
class CallFormat:
    sign: str
    """A pattern that finds a call as the chat template writes it."""
    opening: str
    """A pattern that finds where a reply may begin one."""
    read: Callable[[str, re.Match[str], Collection[str]], Found | None]
    # TRL reads each family's replies in these ways, and reward functions are written for that.
    strips_text: bool = True
    parts_reasoning: bool = True

    def split(self, answer: str, offered: Collection[str]) -> tuple[str, list[ToolCall]]:
        """The answer's text, and its calls. A malformed one raises a ValueError."""
        pattern = re.compile(f"(?P<reasoning>{_REASONING})|{self.opening}", re.DOTALL | re.MULTILINE)
        text, calls, taken, searched = "", [], 0, 0
        while searched < len(answer) and (opening := pattern.search(answer, searched)):
            searched = max(opening.end(), opening.start() + 1)
            if not opening["reasoning"] and (found := self.read(answer, opening, offered)):
                text += answer[taken : opening.start()]
                calls += found[0]
                taken = searched = found[1]
        if not calls and (untagged := _UNTAGGED_CALL.match(answer)) and untagged["name"] in offered:
            raise ValueError(WRONG_FORMAT)
        text += answer[taken:]
        return text.strip() if self.strips_text else text, calls


FORMATS = [
    CallFormat(r"<tool_call>\s*<function=", TAGGED_CALL, _tagged_xml),  # Qwen3.5, Qwen3-Coder
    CallFormat(r"<tool_call>\s*\{", TAGGED_CALL, _tagged_json, strips_text=False),  # Qwen2.5, Qwen3
    CallFormat(  # Llama 3.1 to 3.3
        r'"name": ?"[^"]*",\s*"parameters":',
        r'<\|python_tag\|>|(?=\{\s*"(?:name|type)")',
        _bare_json,
        parts_reasoning=False,
    ),
]
