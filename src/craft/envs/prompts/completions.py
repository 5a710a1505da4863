"""An episode as reward functions get it, in the shapes that TRL's GRPOTrainer gives them."""

from copy import deepcopy

from craft.envs.prompts.tools import ShownResult
from craft.episode import Episode, Message, Turn


def completion(episode: Episode, runs_tools: bool) -> str | list[Message]:
    """Text for a text prompt; for messages, all the replies and the tools' results between them.

    An agent's answer takes the place of its replies.
    """
    if episode.answer is not None or not episode.turns:
        text = episode.answer or ""
        return text if isinstance(episode.task.data.prompt, str) else [{"role": "assistant", "content": text}]
    first, *later = episode.turns
    if isinstance(episode.task.data.prompt, str):
        return episode.turns[-1].response
    if episode.task.tools and not runs_tools:
        return [_as_written(first)]
    messages = [deepcopy(first.answer or {})]
    for turn in later:
        messages += [*map(_whole, turn.messages), deepcopy(turn.answer or {})]
    return messages


def completion_ids(episode: Episode) -> list[int]:
    if episode.answer is not None or not episode.turns:
        return [token for turn in episode.turns[-1:] for token in turn.token_ids.tolist()]
    first, last = episode.turns[0], episode.turns[-1]
    return last.prompt_ids[len(first.prompt_ids) :].tolist() + last.token_ids.tolist()


def solution(episode: Episode) -> str:
    """As verl has it: one text of the replies and the tools' results."""
    parts = [part for turn in episode.turns for part in (turn.prompt, turn.response)]
    return "\n".join(parts[1:]) if episode.answer is None else episode.answer


def _whole(message: Message) -> Message:
    return dict(message["content"].whole if isinstance(message["content"], ShownResult) else message)


def _as_written(turn: Turn) -> Message:
    """TRL takes a reply apart only if it has tools to run, so its reward functions search the text."""
    message: Message = {"role": "assistant", "content": turn.response}
    if calls := (turn.answer or {}).get("tool_calls"):
        message["tool_calls"] = deepcopy(calls)
    return message
