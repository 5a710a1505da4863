"""Which earlier turn a call goes on from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from craft.envs.agent.responses import Served
from craft.envs.calls import WRITTEN_REASONING, Call
from craft.envs.reply import without_reasoning
from craft.episode import Message

_REASONING_FIELDS = ("reasoning_content", "reasoning", "thinking")


class _Gist(NamedTuple):
    """What is left of a message whichever client has sent it back."""

    said: object
    reasoning: tuple[str, ...] = ()

    def repeats(self, earlier: "_Gist") -> bool:
        """Most clients drop a reply's reasoning. Other reasoning makes it another message."""
        return self.said == earlier.said and set(self.reasoning) <= set(earlier.reasoning)


def _parted(content: str) -> tuple[str, str]:
    """The reasoning that stands in a reply's text, and the rest."""
    head, closed, answer = content.rpartition("</think>")  # A template may have opened it.
    if closed:
        return head.strip().removeprefix("<think>").strip(), answer.strip()
    answer = without_reasoning(content)
    return content.replace(answer, "", 1).strip().removeprefix("<think>").strip(), answer.strip()


def _gist(message: Message) -> _Gist:
    if message["role"] != "assistant":
        return _Gist(message)
    inline, answer = _parted(message["content"])
    calls = [
        (call["function"]["name"], call["function"]["arguments"]) for call in message.get("tool_calls", ())
    ]
    fields = (message.get(name, "").strip() for name in _REASONING_FIELDS)
    return _Gist((answer, calls), tuple(filter(None, (inline, *fields))))


@dataclass(frozen=True)
class _Heard:
    call: Call
    gists: list[_Gist]
    """Of the call's messages."""
    served: Served

    @property
    def replies(self) -> list[_Gist]:
        """Agents often put the stop text back."""
        reply = self.served.message
        restored = reply | {"content": reply["content"] + (self.served.stop_reason or "")}
        return [_gist(reply), _gist(restored)]

    def leads_to(self, call: Call, gists: Sequence[_Gist]) -> bool:
        count = len(self.gists)
        if len(gists) < count + 2 or (call.tools, call.chat_options) != (
            self.call.tools,
            self.call.chat_options,
        ):
            return False
        return any(map(gists[count].repeats, self.replies)) and all(map(_Gist.repeats, gists, self.gists))


class History:
    """An episode's turns, as its agent heard them."""

    def __init__(self) -> None:
        self._turns: list[_Heard] = []
        self._sampled_reasoning: set[str] = set()

    def __len__(self) -> int:
        return len(self._turns)

    def add(self, call: Call, served: Served) -> None:
        self._turns.append(turn := _Heard(call, list(map(_gist, call.messages)), served))
        self._sampled_reasoning.update(text for reply in turn.replies for text in reply.reasoning)

    def placed(self, call: Call) -> Call:
        """After the longest conversation that it begins with. Among equals, the very reply, then the last."""
        gists = list(map(_gist, call.messages))
        found = [
            (len(turn.gists), call.messages[len(turn.gists)] == turn.served.message, number)
            for number, turn in enumerate(self._turns)
            if turn.leads_to(call, gists)
        ]
        call = replace(call, messages=list(map(self._marked, call.messages, gists)))
        if not found:
            return call
        count, _, number = max(found)
        return replace(call, follows=number, new_messages=call.messages[count + 1 :])

    def _marked(self, message: Message, gist: _Gist) -> Message:
        """Reasoning that the agent wrote itself is meant for the model, whatever its template would drop."""
        own = [text for text in dict.fromkeys(gist.reasoning) if text not in self._sampled_reasoning]
        if not own:
            return message
        reasoning = "\n".join(own)
        fields = {name: reasoning for name in _REASONING_FIELDS if name in message}
        return message | fields | {WRITTEN_REASONING: (reasoning, _parted(message["content"])[1])}
