"""Which earlier turn a call goes on from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from craft.envs.agent.responses import Served
from craft.envs.calls import Call
from craft.envs.reply import without_reasoning
from craft.episode import Message


def _gist(message: Message) -> object:
    """What is left of a message whichever client has sent it back."""
    if message["role"] != "assistant":
        return message
    _, closed, answer = message["content"].rpartition("</think>")  # A template may have opened it.
    text = answer if closed else without_reasoning(message["content"])
    calls = [
        (call["function"]["name"], call["function"]["arguments"]) for call in message.get("tool_calls", ())
    ]
    return text.strip(), calls


@dataclass(frozen=True)
class _Heard:
    call: Call
    gists: list[object]
    """Of the call's messages."""
    served: Served

    def leads_to(self, call: Call, gists: Sequence[object]) -> bool:
        count, reply = len(self.gists), self.served.message
        if len(gists) < count + 2 or (call.tools, call.chat_options) != (
            self.call.tools,
            self.call.chat_options,
        ):
            return False
        # Agents often put the stop text back.
        restored = reply | {"content": reply["content"] + (self.served.stop_reason or "")}
        return gists[count] in (_gist(reply), _gist(restored)) and gists[:count] == self.gists


class History:
    """An episode's turns, as its agent heard them."""

    def __init__(self) -> None:
        self._turns: list[_Heard] = []

    def __len__(self) -> int:
        return len(self._turns)

    def add(self, call: Call, served: Served) -> None:
        self._turns.append(_Heard(call, list(map(_gist, call.messages)), served))

    def placed(self, call: Call) -> Call:
        """After the longest conversation that it begins with. Among equals, the very reply, then the last."""
        gists = list(map(_gist, call.messages))
        found = [
            (len(turn.gists), call.messages[len(turn.gists)] == turn.served.message, number)
            for number, turn in enumerate(self._turns)
            if turn.leads_to(call, gists)
        ]
        if not found:
            return call
        count, _, number = max(found)
        return replace(call, follows=number, new_messages=call.messages[count + 1 :])
