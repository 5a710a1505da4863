"""A reply in the shapes of the chat completions API."""

import json
import time
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from craft.envs.agent.requests import ApiError, ChatRequest
from craft.envs.calls import CallReply
from craft.episode import Message

MODEL = "craft"


@dataclass(frozen=True)
class Served:
    message: Message
    """As chat templates take it."""
    finish_reason: str
    stop_reason: str | None
    """The stop text that ended it, which the content leaves out."""
    usage: dict[str, int]

    @classmethod
    def of(cls, reply: CallReply, stop: Sequence[str], turn: int) -> "Served":
        message = dict(reply.message)
        stopped = min((text for text in stop if text in reply), key=reply.index, default=None)
        for part in ("content", "reasoning_content"):
            if stopped and part in message:
                message[part] = message[part].partition(stopped)[0]
        # Templates may print an id, so none is random. Mistral's wants nine letters or digits.
        calls = [
            call | {"id": f"call{turn:03d}{n:02d}"} for n, call in enumerate(message.pop("tool_calls", ()))
        ]
        finish = "tool_calls" if calls else "length" if reply.at_limit and not stopped else "stop"
        usage = {
            "prompt_tokens": reply.prompt_tokens,
            "completion_tokens": reply.tokens,
            "total_tokens": reply.prompt_tokens + reply.tokens,
        }
        return cls(message | ({"tool_calls": calls} if calls else {}), finish, stopped, usage)


def _message(served: Served) -> Message:
    message: Message = {"role": "assistant", "content": served.message["content"]}
    if reasoning := served.message.get("reasoning_content") or served.message.get("thinking"):
        message["reasoning_content"] = reasoning
    if calls := served.message.get("tool_calls"):
        message["content"] = message["content"] or None
        message["tool_calls"] = [
            call | {"function": call["function"] | {"arguments": json.dumps(call["function"]["arguments"])}}
            for call in calls
        ]
    return message


def _head(request: ChatRequest, kind: str) -> dict[str, Any]:
    name = f"chatcmpl-{uuid.uuid4().hex}"
    return {"id": name, "object": kind, "created": int(time.time()), "model": request.model or MODEL}


def _ending(served: Served) -> dict[str, Any]:
    return {"index": 0, "finish_reason": served.finish_reason, "stop_reason": served.stop_reason}


def completion(request: ChatRequest, served: Served) -> dict[str, Any]:
    choice = _ending(served) | {"message": _message(served), "logprobs": None}
    return _head(request, "chat.completion") | {"choices": [choice], "usage": served.usage}


def events(request: ChatRequest, served: Served) -> str:
    """The reply is whole before its stream begins, so its token ids are never in doubt."""
    head, message = _head(request, "chat.completion.chunk"), _message(served)
    deltas = [{"tool_calls": [call | {"index": n}]} for n, call in enumerate(message.pop("tool_calls", ()))]
    choices = [{"index": 0, "delta": delta, "finish_reason": None} for delta in (message, *deltas)]
    chunks = [head | {"choices": [choice]} for choice in (*choices, _ending(served) | {"delta": {}})]
    if request.streams_usage:
        chunks.append(head | {"choices": [], "usage": served.usage})
    return "".join(f"data: {line}\n\n" for line in (*map(json.dumps, chunks), "[DONE]"))


def model(name: str = MODEL) -> dict[str, Any]:
    return {"id": name, "object": "model", "created": 0, "owned_by": "craft"}


def failure(error: ApiError) -> dict[str, Any]:
    fields = {
        "message": str(error),
        "type": "invalid_request_error",
        "param": error.param,
        "code": error.code,
    }
    return {"error": fields}
