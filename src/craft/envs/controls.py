"""Text that spells out a control token stays text, so that a page, a tool or a reply cannot forge a turn."""

import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from craft.episode import TokenIds

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

_CUT = "\ufdd0"
"""No token spans it. Unicode keeps this code point for internal use."""


def control_tokens(tokenizer: "PreTrainedTokenizerBase") -> dict[int, str]:
    return {
        number: token.content for number, token in tokenizer.added_tokens_decoder.items() if token.special
    }


def escaped(text: str, tokens: Iterable[str]) -> str:
    """So that `encoded` finds none of these tokens in it."""
    text = text.encode(errors="replace").decode().replace(_CUT, "")  # Tokenizers refuse lone surrogates.
    present = [re.escape(token) for token in tokens if token in text]
    return re.sub(f"(?={'|'.join(present)})(.)", rf"\1{_CUT}", text) if present else text


def encoded(tokenizer: "PreTrainedTokenizerBase", texts: Sequence[str]) -> list[TokenIds]:
    """In one call, which the tokenizer spreads over threads. Siblings' equal texts count once."""
    parts = [text.split(_CUT) for text in texts]
    pieces = list(dict.fromkeys(piece for text in parts for piece in text))
    if not pieces:
        return []
    rows = tokenizer(pieces, add_special_tokens=False, return_attention_mask=False, verbose=False)
    ids = {piece: np.array(row, np.int32) for piece, row in zip(pieces, rows["input_ids"], strict=True)}
    return [np.concatenate([ids[piece] for piece in text]) for text in parts]
