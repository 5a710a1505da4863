"""A row's messages, tools and template options, from their usual spellings to the one that templates take."""

import json
import math
from collections.abc import Iterator
from typing import Any

from craft.episode import Hint, Message, ToolSchema
from craft.errors import CraftError
from craft.files.literals import structure
from craft.files.tables import as_text, column_name

_ROLES = ("system", "developer", "user", "assistant", "tool")
_OTHER_ROLES = {"function": "tool", "ipython": "tool"}
_TEXT_PARTS = ("text", "input_text", "output_text")
_ARGUMENTS = ("arguments", "parameters", "args", "input")


def is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def read_prompt(value: Any, where: str) -> str | list[Message]:
    """As reward functions get it: each message has a role and text, and its calls are as they were spelt."""
    if not isinstance(value, list):
        if (text := _text(value, where)).strip():
            return text
        raise CraftError(f"{where}: the prompt is empty.")
    messages = read_messages(value, where)
    if not messages or messages[-1]["role"] not in ("user", "tool"):
        raise CraftError(f"{where}: the prompt's last message must be the user's, for the model to answer.")
    return messages


def read_hint(value: Any, where: str) -> Hint | None:
    """Messages where the cell holds them, and else its text."""
    if isinstance(value, list) and value and all(isinstance(item, dict) and "role" in item for item in value):
        return for_template(read_messages(value, where), where)
    if is_missing(value) or value in ([], {}):
        return None
    text = (
        json.dumps(value, ensure_ascii=False, default=str) if isinstance(value, list | dict) else str(value)
    )
    return text if text.strip() else None


def read_messages(value: list[Any], where: str) -> list[Message]:
    messages: list[Message] = []
    for item in value:
        for message in _messages_in(item, where):
            # The Responses API gives each of a reply's calls an item of its own.
            if message.pop("joins_reply", False) and messages and messages[-1]["role"] == "assistant":
                messages[-1]["tool_calls"] = [*messages[-1].get("tool_calls", ()), *message["tool_calls"]]
            else:
                messages.append(message)
    return messages


def _text(value: Any, where: str) -> str:
    if isinstance(value, list) and all(isinstance(part, dict) for part in value):
        if any(part.get("type") not in _TEXT_PARTS for part in value):
            raise CraftError(f"{where}: the prompt has a part that is not text.")
        value = "".join(str(part.get("text") or "") for part in value)
    if isinstance(value, str):  # Tokenizers refuse lone surrogates, and fixed-width fields end in NULs.
        return value.encode(errors="replace").decode().strip("\0")
    return as_text(value, "prompt", where)


def _messages_in(item: Any, where: str) -> Iterator[Message]:
    fields = _decoded(item, where)
    pairs = fields.items() if isinstance(fields, dict) else ()
    message = {column_name(str(name)): part for name, part in pairs if part is not None}
    if "role" not in message and message.get("type") == "function_call":
        yield {"role": "assistant", "content": "", "tool_calls": [message], "joins_reply": True}
        return
    if "role" not in message and message.get("type") == "function_call_output":
        yield _result(message.get("call_id"), message.get("output"), where)
        return
    role = str(message.get("role")).strip().lower()
    role = _OTHER_ROLES.get(role, role)
    if role not in _ROLES or not message.keys() & {"content", "tool_calls", "function_call"}:
        raise CraftError(
            f'{where}: {item!r:.60} is not a message such as {{"role": "user", "content": ...}}. '
            f"The roles are {', '.join(_ROLES)}."
        )
    content = message.get("content")
    if isinstance(content, list) and all(isinstance(part, dict) for part in content):
        # Anthropic's API keeps calls and their results among a message's parts.
        calls = [part for part in content if part.get("type") == "tool_use"]
        results = [part for part in content if part.get("type") == "tool_result"]
        content = [part for part in content if part not in calls and part not in results]
        yield from (_result(part.get("tool_use_id"), part.get("content"), where) for part in results)
        if results and not content:
            return
        message |= {"tool_calls": calls} if calls else {}
    yield message | {"role": role, "content": _text(content, where)}


def _result(call_id: str | None, content: Any, where: str) -> Message:
    return {"role": "tool", "content": _text(content, where)} | ({"tool_call_id": call_id} if call_id else {})


def _decoded(value: Any, where: str) -> Any:
    """Logs and tables keep lists and dicts as text, some of them twice over."""
    if isinstance(value, str) and value.startswith('"'):
        try:
            value = json.loads(value)
        except ValueError:
            return value
    if isinstance(value, str):
        return structure(value, where) if value.strip() not in ("", "null") else None
    return None if is_missing(value) else value


def for_template(prompt: str | list[Message], where: str) -> list[Message]:
    if isinstance(prompt, str):
        return [{"role": "user", "content": prompt}]
    messages = []
    for written in prompt:
        message = {name: part for name, part in written.items() if not is_missing(part)}
        calls, call = (_decoded(message.pop(name, None), where) for name in ("tool_calls", "function_call"))
        if calls := calls or call:
            message["tool_calls"] = [_call(c, where) for c in (calls if isinstance(calls, list) else [calls])]
        messages.append(message)
    return _as_json(messages, "the prompt", where)


def _call(written: Any, where: str) -> dict[str, Any]:
    call = _decoded(written, where)
    function = (_decoded(call.get("function"), where) or call) if isinstance(call, dict) else None
    if not isinstance(function, dict) or not isinstance(name := function.get("name"), str) or not name:
        raise CraftError(
            f'{where}: {written!r:.60} is not a tool call such as {{"name": ..., "arguments": {{...}}}}.'
        )
    given = next((function[key] for key in _ARGUMENTS if function.get(key) is not None), None)
    if given is None and (unread := function.keys() - {"name", "type", "id", "call_id", *_ARGUMENTS}):
        raise CraftError(
            f"{where}: the call of {name} has {min(unread)!r}, and no arguments. Rename it to arguments."
        )
    arguments = _decoded(given, where)
    if arguments not in (None, []) and not isinstance(arguments, dict):
        raise CraftError(f"{where}: the arguments of {name} are {given!r:.60}. Write them as a JSON object.")
    call_id = call.get("call_id") or call.get("id")
    named = {"id": call_id} if call_id else {}
    return named | {"type": "function", "function": {"name": name, "arguments": arguments or {}}}


def read_tools(value: Any, where: str) -> list[ToolSchema | str] | None:
    """Schemas, to be shown as they are written, or names from `env.tools`. None if the row has neither."""
    if (tools := _decoded(value, where)) is None:
        return None
    return [_tool(tool, where) for tool in (tools if isinstance(tools, list) else [tools])]


def _tool(written: Any, where: str) -> ToolSchema | str:
    tool = getattr(written, "__name__", None) if callable(written) else _decoded(written, where)
    if isinstance(tool, str) and tool.isidentifier():
        return tool
    function = tool.get("function", tool) if isinstance(tool, dict) else None
    if not isinstance(function, dict) or not isinstance(function.get("name"), str):
        raise CraftError(
            f"{where}: the column tools has {written!r:.60}, which is not a tool's JSON schema. "
            "If the column is not meant for the model, rename it."
        )
    if isinstance(function.get("parameters"), str):
        function["parameters"] = _decoded(function["parameters"], where) or {}
    return _as_json(tool, "the column tools", where)


def read_options(value: Any, where: str) -> dict[str, Any]:
    options = _decoded(value, where)
    if options is not None and not isinstance(options, dict):
        raise CraftError(f"{where}: chat_template_kwargs is {value!r:.60}, not a dict of template options.")
    return _as_json(options or {}, "chat_template_kwargs", where)


def _as_json(value: Any, what: str, where: str) -> Any:
    """A reader that took text for a date has lost how it was written."""

    def refuse(part: object) -> None:
        raise CraftError(f"{where}: {what} holds {part!r:.60}, which JSON cannot hold. Store it as text.")

    if value:
        json.dumps(value, default=refuse, skipkeys=True)
    return value
