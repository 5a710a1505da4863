"""Which special tokens end a reply, which only frame a message, and which are text like any other."""

import re
from collections.abc import Mapping
from typing import Any

from jinja2 import TemplateError
from transformers import PreTrainedTokenizerBase

_CLOSING_TAG = re.compile(r"</\w\w+>|\[/\w+\]")  # Not </s>.
_END_OF_DOCUMENT = "<|endoftext|>"  # Many tokenizers have it without giving it a role.
_REPLY = "a reply to find again"


def rendered(tokenizer: PreTrainedTokenizerBase, *texts: str) -> str:
    chat = [{"role": role, "content": text} for role, text in zip(("user", "assistant"), texts, strict=False)]
    try:
        return tokenizer.apply_chat_template(chat, tokenize=False)
    except (TemplateError, ValueError, TypeError):  # A missing or broken template is reported with prompts.
        return ""


def _tag_ids(tokenizer: PreTrainedTokenizerBase) -> set[int]:
    """Such as <think> and </action>, which a reply is parsed by."""
    added = tokenizer.get_added_vocab()
    closing = [text for text in added if _CLOSING_TAG.fullmatch(text)]
    return {added[text] for tag in closing for text in (tag, tag.replace("/", "")) if text in added}


def _listed_ends(file: Mapping[str, Any]) -> set[int]:
    listed = file.get("eos_token_id")
    ends = [end for end in (listed if isinstance(listed, list) else [listed]) if end is not None]
    if not all(isinstance(end, int) for end in ends):
        raise ValueError(f"eos_token_id must be token ids, and is {listed!r}")
    return {end for end in ends if end >= 0}


def end_ids(
    tokenizer: PreTrainedTokenizerBase, config: Mapping[str, Any], generation: Mapping[str, Any]
) -> frozenset[int]:
    """From the tokenizer, the chat template, config.json and generation_config.json."""
    added, ends = set(tokenizer.get_added_vocab().values()), _listed_ends(generation)
    configured = _listed_ends(config) | _listed_ends(config.get("text_config") or {})
    # config.json often keeps its class's default, which is an ordinary token of this tokenizer.
    ends |= configured & added if ends else configured
    after_reply = rendered(tokenizer, "a question", _REPLY).partition(_REPLY)[2].strip()
    ends |= set(tokenizer.encode(after_reply, add_special_tokens=False)[:1]) & added - _tag_ids(tokenizer)
    return frozenset((ends | {tokenizer.eos_token_id}) - {None})


def special_ids(tokenizer: PreTrainedTokenizerBase) -> set[int]:
    return {number for number, token in tokenizer.added_tokens_decoder.items() if token.special}


def control_ids(tokenizer: PreTrainedTokenizerBase, ends: frozenset[int]) -> frozenset[int]:
    """End tokens, those with a role such as padding, and the one that opens a message."""
    roles = [_END_OF_DOCUMENT, *tokenizer.special_tokens_map.values()]
    named = {number for text, number in tokenizer.get_added_vocab().items() if text in roles}
    others = special_ids(tokenizer) - named - _tag_ids(tokenizer)
    message = tokenizer.encode(rendered(tokenizer, "a question"), add_special_tokens=False)
    opening = [number for number in message if number in others][:1]
    return frozenset({*ends, *named, *opening} - _tag_ids(tokenizer))
