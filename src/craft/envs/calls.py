"""What passes between the episode loop and an environment that writes its own conversations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from craft.envs.reply import Reply
from craft.episode import EpisodeEnding, Message, ToolSchema
from craft.errors import CraftError

WRITTEN_REASONING = "written_reasoning"
"""A message's key for reasoning that the model did not sample, and for the text that follows it."""


@dataclass(frozen=True)
class Call:
    """A whole conversation that asks for a reply."""

    messages: Sequence[Message]
    tools: Sequence[ToolSchema] = ()
    chat_options: Mapping[str, Any] = field(default_factory=dict)
    stop: Sequence[str] = ()
    max_tokens: int | None = None
    follows: int | None = None
    """The earlier turn, counted from 0, whose conversation and reply this one begins with."""
    new_messages: Sequence[Message] = ()
    """Those after that reply."""


class CallReply(Reply):
    """What `parse` is given for a call."""

    prompt_tokens: int
    tokens: int
    at_limit: bool
    """Whether it took all the tokens that it was allowed, and the model had not ended it."""


class CallRefused(CraftError):
    """Thrown into `play` for a call that gets no reply. The episode may go on."""

    def __init__(self, message: str, limit: EpisodeEnding | None = None) -> None:
        super().__init__(message)
        self.limit = limit
