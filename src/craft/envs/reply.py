"""A reply, and which part of it is reasoning."""

import re

from craft.episode import Message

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


class Reply(str):
    """A whole response, as `parse` is given it."""

    prefill: str = ""
    """The reasoning that the chat template opened for it."""
    message: Message
    """With the tool calls parsed, where the task has tools."""
    problem: str = ""
    """Why they could not be."""


def _from_its_start(text: str) -> str:
    return text.prefill + text if isinstance(text, Reply) else text


def without_reasoning(text: str) -> str:
    """Where an action is looked for. Reasoning that is never closed takes all the rest."""
    return _REASONING.sub("", _from_its_start(text))


def reasoning_in(text: str) -> str:
    return "\n".join("".join(block) for block in _REASONING.findall(_from_its_start(text))).strip()


def open_reasoning(text: str) -> str:
    """The reasoning that `text` begins and does not close, as some templates do for the model."""
    blocks = (found[0] for found in _REASONING.finditer(text + "\0") if found[0].endswith("\0"))
    return next(blocks, "\0")[:-1]
