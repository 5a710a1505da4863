"""A chat completion request, read as a call or refused."""

import hashlib
import json
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, PositiveInt, ValidationError

from craft.envs.calls import Call
from craft.envs.prompts.messages import for_template, read_messages
from craft.episode import Message
from craft.errors import CraftError

# Each changes what is sampled from, unless it has one of these values.
_NEUTRAL: dict[str, tuple[object, ...]] = {
    "n": (1,),
    "top_p": (1,),
    "top_k": (0, -1),
    "min_p": (0,),
    "frequency_penalty": (0,),
    "presence_penalty": (0,),
    "repetition_penalty": (1,),
    "logit_bias": ({},),
    "response_format": ({"type": "text"},),
    "tool_choice": ("auto", "none"),
    "parallel_tool_calls": (True,),
}
_UNUSED: dict[str, tuple[object, ...]] = {
    "logprobs": (False,),
    "top_logprobs": (0,),
    "modalities": (["text"],),
}
_OVERRULED = ("temperature", "seed")
_FOR_THE_PROVIDER = (
    "metadata",
    "prompt_cache_key",
    "prompt_cache_options",
    "prompt_cache_retention",
    "reasoning",
    "reasoning_effort",
    "safety_identifier",
    "service_tier",
    "store",
    "user",
    "verbosity",
)


class ApiError(Exception):
    def __init__(self, status: int, message: str, param: str | None = None, code: str | None = None) -> None:
        super().__init__(message)
        self.status, self.param, self.code = status, param, code


class _Message(BaseModel):
    """Clients send a reply back with fields of their own, which no template reads."""

    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: str | list[dict[str, Any]] | None = None
    name: str | None = None
    reasoning_content: str | None = None
    reasoning: Any = None
    tool_calls: list[dict[str, Any]] | None = None
    tool_call_id: str | None = None


class _Function(BaseModel):
    name: str = Field(min_length=1)
    description: str | None = None
    parameters: dict[str, Any] | None = None


class _Tool(BaseModel):
    type: Literal["function"]
    function: _Function


class _StreamOptions(BaseModel):
    include_usage: bool | None = None


_StopText = Annotated[str, Field(min_length=1)]


class _Body(BaseModel):
    model_config = ConfigDict(extra="allow")

    messages: list[_Message] = Field(min_length=1)
    model: str = ""
    tools: list[_Tool] | None = None
    stop: _StopText | list[_StopText] | None = None
    max_tokens: PositiveInt | None = None
    max_completion_tokens: PositiveInt | None = None
    stream: bool | None = None
    stream_options: _StreamOptions | None = None
    chat_template_kwargs: dict[str, Any] | None = None


@dataclass(frozen=True)
class ChatRequest:
    call: Call
    model: str
    stream: bool
    streams_usage: bool
    overruled: dict[str, object]
    """What it asked for, and the run decides."""
    digest: str
    """Of the call. A retry has the same."""


def read_request(content: bytes) -> ChatRequest:
    try:
        written = json.loads(content)
        body = _Body.model_validate(written)
        messages = _messages(body.messages)
    except ValidationError as error:
        problem = error.errors()[0]
        where = ".".join(map(str, problem["loc"]))
        raise ApiError(400, f"{where or 'The body'}: {problem['msg']}.", where or None) from None
    except (ValueError, RecursionError) as error:
        raise ApiError(400, f"The body is not JSON: {error}") from None
    except CraftError as error:
        raise ApiError(400, str(error), "messages") from None
    others = {name: value for name, value in (body.model_extra or {}).items() if value is not None}
    # As they were written, since templates print a schema's keys in their order.
    tools = written["tools"] if body.tools and others.get("tool_choice") != "none" else []
    if not tools:
        others.pop("parallel_tool_calls", None)
    for name, value in others.items():
        _check(name, value)
    call = Call(
        messages,
        tools,
        body.chat_template_kwargs or {},
        [body.stop] if isinstance(body.stop, str) else body.stop or [],
        body.max_completion_tokens or body.max_tokens,
    )
    return ChatRequest(
        call,
        body.model,
        stream=bool(body.stream),
        streams_usage=bool(body.stream_options and body.stream_options.include_usage),
        overruled={name: others[name] for name in _OVERRULED if name in others},
        digest=hashlib.sha256(ascii(call).encode()).hexdigest(),
    )


def _check(name: str, value: object) -> None:
    if name in _OVERRULED or name in _FOR_THE_PROVIDER or value in (_NEUTRAL | _UNUSED).get(name, ()):
        return
    why = (
        "would change what is sampled from, and training needs the model's own distribution"
        if name in _NEUTRAL
        else "is not served here"
    )
    raise ApiError(400, f"{name:.60}={value!r:.60} {why}. Leave it out.", name, "unsupported_parameter")


def _written(given: _Message) -> Message:
    """Templates know a reply's reasoning as `reasoning_content`, and some clients as `reasoning`."""
    message = given.model_dump(exclude_none=True, exclude={"reasoning"}) | {"content": given.content or ""}
    if isinstance(given.reasoning, str) and given.reasoning:
        message["reasoning" if given.reasoning_content else "reasoning_content"] = given.reasoning
    return message


def _messages(given: list[_Message]) -> list[Message]:
    messages = for_template(read_messages(list(map(_written, given)), "messages"), "messages")
    names: dict[str, str] = {}
    for message in messages:  # Some templates name the tool in its result, and the API does not.
        names |= {str(call.get("id")): call["function"]["name"] for call in message.get("tool_calls", ())}
        if message["role"] == "tool" and message.get("tool_call_id") in names:
            message.setdefault("name", names[message["tool_call_id"]])
    return messages
