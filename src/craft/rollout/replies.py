"""Where a reply ends, and which part of it is reasoning."""

import re
from bisect import bisect_left
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from craft.episode import TokenIds

_REASONING_TAGS = [
    ("<think>", "</think>"),
    ("[THINK]", "[/THINK]"),  # Mistral
    ("<|channel>thought", "<channel|>"),  # Gemma 4
    ("<|channel|>analysis<|message|>", "<|end|>"),  # gpt-oss
]
_REASONING = re.compile(
    "|".join(rf"{re.escape(start)}(.*?)(?:{re.escape(end)}\s*|\Z)" for start, end in _REASONING_TAGS),
    re.DOTALL | re.IGNORECASE,
)


def without_reasoning(text: str) -> str:
    """Reasoning that is never closed takes all the rest."""
    return _REASONING.sub("", text)


def reasoning_in(text: str) -> str:
    return "\n".join("".join(block) for block in _REASONING.findall(text)).strip()


def open_reasoning(text: str) -> str:
    """The reasoning that `text` begins and does not close, as some templates do for the model."""
    blocks = (found[0] for found in _REASONING.finditer(text + "\0") if found[0].endswith("\0"))
    return next(blocks, "\0")[:-1]


@dataclass(frozen=True)
class Ending:
    """A reply ends with an end token, at `max_tokens`, or with stop text outside its reasoning."""

    decode: Callable[[list[int]], str]
    end_ids: Collection[int]
    stop: Sequence[str]
    max_tokens: int
    prefill: str

    def reached(self, ids: TokenIds) -> bool:
        if len(ids) >= self.max_tokens or (len(ids) and int(ids[-1]) in self.end_ids):
            return True
        return self._has_stop(ids)

    def length(self, ids: TokenIds, begun: int) -> int:
        """A sampler that continues `begun` tokens runs past stop text that starts among them."""
        if not begun or not self._has_stop(ids[:-1]):
            return len(ids)
        return bisect_left(range(len(ids)), True, begun + 1, key=lambda n: self._has_stop(ids[:n]))

    def _has_stop(self, ids: TokenIds) -> bool:
        answer = without_reasoning(self.prefill + self.decode(ids.tolist())) if self.stop else ""
        return any(stop in answer for stop in self.stop)
