"""From a reply to the action that an OpenEnv server's schema asks for."""

import json
from typing import Any

from craft.envs.base import Action


class ActionFormat:
    """A reply fills the action's one required text, or ends with the action as a JSON object."""

    def __init__(self, schema: dict[str, Any]) -> None:
        self._schema, self.fields = schema, schema["properties"]
        self.fields.pop("metadata", None)
        self.calls_tools = {"tool_name", "arguments"} <= self.fields.keys()
        self.tools: list[dict[str, Any]] = []
        needed = schema.get("required") or list(self.fields)
        takes_text = len(needed) == 1 and self.fields[needed[0]].get("type") == "string"
        self._text_field: str | None = needed[0] if takes_text and not self.calls_tools else None
        self._has_options = sum("const" not in field for field in self.fields.values()) > 1

    def instructions(self) -> str:
        """What follows the first observation."""
        form = f"a JSON object of this schema: {json.dumps(self._schema)}"
        if self._text_field is None:
            tools = "".join(f"\n{json.dumps(tool, ensure_ascii=False)}" for tool in self.tools)
            return (f"\n\nThese are the tools:{tools}" if tools else "") + f"\n\nEnd each reply with {form}"
        if self._has_options:
            return f"\n\nYour reply is sent as {self._text_field}. To set more than that, end it with {form}"
        return ""

    def parse(self, answer: str) -> Action:
        if self._text_field:
            return Action(answer.strip())
        found = _last_object(answer)
        return Action("", valid=False) if found is None else Action(found)

    def payload(self, action: str) -> dict[str, Any] | None:
        """What to send for a parsed action. None if there is nothing."""
        found = _last_object(action)
        given = None if found is None else json.loads(found)
        if self._text_field is None:
            if self.calls_tools and given and "name" in given and "tool_name" not in given:
                given["tool_name"] = given.pop("name")  # As chat models are taught to write a call.
            return given
        # Text may quote an object, as code does. The action is one that ends the reply and has the field.
        ends_reply = found and action.rstrip("` \n").endswith(found)
        if self._has_options and ends_reply and given and self._text_field in given:
            return given
        return {self._text_field: action}


def _last_object(text: str) -> str | None:
    """The last whole JSON object in a reply."""
    found, start = None, text.find("{")
    while start >= 0:
        try:
            _, end = json.JSONDecoder().raw_decode(text, start)
            found = text[start:end]
        except (ValueError, RecursionError):
            end = start + 1
        start = text.find("{", end)
    return found
