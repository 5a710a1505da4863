"""A reply, and which part of it is reasoning."""

import re

from craft.episode import Message

_THINK = ("<think>", "</think>")
_MISTRAL = ("[THINK]", "[/THINK]")
_MARKS = [
    _THINK,
    _MISTRAL,
    ("<|channel>thought", "<channel|>"),  # Gemma 4
    ("<|channel|>analysis<|message|>", "<|end|>"),  # gpt-oss
]
_CLOSED = [rf"{re.escape(start)}.*?{re.escape(end)}\s*" for start, end in _MARKS]
_UNCLOSED = [
    *(rf"{re.escape(start)}.*" for start, end in _MARKS if (start, end) != _MISTRAL),
    r"\A\s*(?-i:\[THINK\])\s*\S.*",  # Anywhere else it is a word in brackets, as games take their moves.
]
_ACTION = r"(?P<action><(?P<tag>action|answer|search|tool_call)>(?:(?!<(?P=tag)>).)*?</(?P=tag)>)"
_ACTION_OR_REASONING = re.compile("|".join([_ACTION, *_CLOSED, *_UNCLOSED]), re.DOTALL | re.IGNORECASE)
_FROM_A_MARK = re.compile("|".join(rf"{re.escape(start)}.*" for start, _ in _MARKS), re.DOTALL)
_LAST_MARKS = re.compile(
    "|".join(rf"{re.escape(start)}\s*(?:{re.escape(end)}\s*)?\Z" for start, end in _MARKS)
)


class Reply(str):
    """A whole response, as `parse` is given it."""

    prefill: str = ""
    """The reasoning that the chat template wrote for it, which may still be open."""
    message: Message
    """With the tool calls parsed, where the task has tools."""
    problem: str = ""
    """Why they could not be."""


def without_reasoning(text: str) -> str:
    """Returns a reply without its reasoning, such as a `<think>...</think>` block.

    Call it in your own `parse`, so that an action that the model only thought about is not played. Reasoning
    that is never closed takes all the rest of the reply. Inside the tags of an action, `<think>` is plain
    text.

    Example:
        from craft.envs import without_reasoning

        assert without_reasoning("<think>Is it 41?</think>42") == "42"
    """
    whole = text.prefill + text if isinstance(text, Reply) else text
    return _ACTION_OR_REASONING.sub(lambda found: found["action"] or "", whole)


def split_reasoning(reply: Reply) -> tuple[str, str]:
    """The reasoning that the reply begins with, and all the rest as it was written."""
    start, end = next((marks for marks in _MARKS if reply.prefill.startswith(marks[0])), _THINK)
    blocks, rest = [], reply.prefill + reply
    while rest.lstrip().startswith(start):
        block, _, rest = rest.lstrip().removeprefix(start).partition(end)
        blocks.append(block)
        rest = rest.lstrip()
    return "\n".join(blocks).strip(), rest


def prefill_in(prompt_end: str, closing: str) -> str:
    """The reasoning that a prompt ends with. `closing` is what its template writes after a user's message.

    After another kind of message, or under a row's own options, the template may write something else.
    """
    if (usual := _FROM_A_MARK.search(closing)) and prompt_end.endswith(usual[0]):
        return usual[0]
    return found[0] if (found := _LAST_MARKS.search(prompt_end)) else ""
