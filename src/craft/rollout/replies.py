"""Where a reply begins and ends."""

from bisect import bisect_left
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from transformers import PreTrainedTokenizerBase

from craft.envs.reply import prefill_in, without_reasoning
from craft.episode import TokenIds
from craft.rollout.chat import ChatFormat

_MARK_TOKENS = 64
"""More than any marks of reasoning take, even at a token a byte."""


def spelled_out(tokenizer: PreTrainedTokenizerBase, ids: TokenIds) -> str:
    """With the special tokens. Models pad their vocabulary past the tokenizer's; such ids have no text."""
    # A fast tokenizer skips them itself, and is slow to count its vocabulary.
    known = ids if tokenizer.is_fast else ids[ids < len(tokenizer)]
    return tokenizer.decode(known.tolist())


def prefill_of(chat: ChatFormat, prompt_ids: TokenIds) -> str:
    """The reasoning that the template wrote for the reply to this very prompt."""
    end = prompt_ids[-(_MARK_TOKENS + len(chat.closing)) :]
    return prefill_in(spelled_out(chat.tokenizer, end), chat.closing)


@dataclass(frozen=True)
class Ending:
    """A reply ends with an end token, at `max_tokens`, or with stop text outside its reasoning.

    This is the rule. Samplers look for stop text only to save work, and may stop too early or too late.
    """

    decode: Callable[[list[int]], str]
    end_ids: Collection[int]
    stop: Sequence[str]
    max_tokens: int
    prefill: str = ""
    stops_anywhere: bool = False
    """For a call's own stop text, which counts in the reasoning too."""

    @property
    def own_stop(self) -> Sequence[str]:
        """Those that the sampler was not started with."""
        return self.stop if self.stops_anywhere else ()

    def is_closed(self, ids: TokenIds) -> bool:
        return len(ids) > 0 and int(ids[-1]) in self.end_ids

    def reached(self, ids: TokenIds) -> bool:
        return len(ids) >= self.max_tokens or self.is_closed(ids) or self._has_stop(ids)

    def may_have_paused(self, ids: TokenIds) -> bool:
        """Whether a sampler may have stopped at stop text that is in the reasoning."""
        text = self.decode(ids.tolist())
        return any(stop in text for stop in self.stop)

    def cut(self, ids: TokenIds, begun: int) -> TokenIds:
        """After the token that completes the first stop text. The first `begun` tokens complete none."""
        if not self._has_stop(ids[:-1]):
            return ids
        return ids[: bisect_left(range(len(ids)), True, begun + 1, key=lambda n: self._has_stop(ids[:n]))]

    def _has_stop(self, ids: TokenIds) -> bool:
        if not (self.stop and len(ids)):
            return False
        text = self.decode(ids.tolist())
        answer = text if self.stops_anywhere else without_reasoning(self.prefill + text)
        return any(stop in answer for stop in self.stop)
