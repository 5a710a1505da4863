"""The prompts by which stored runs name a folder's tasks: those that `datasets` makes of its files."""

import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from craft.envs.prompts.messages import read_prompt
from craft.episode import Message
from craft.files.tables import column_name

log = logging.getLogger(__name__)

_NUMERAL = re.compile(r"\s*[-+]?[\d.]+(e[-+]?\d+)?\s*", re.IGNORECASE)


def _prompt_of(row: Mapping[str, Any]) -> Any:
    return next((cell for name, cell in row.items() if column_name(name) == "prompt"), None)


def _is_plain_chat(prompt: list[Any]) -> bool:
    return all(isinstance(message, dict) and message.keys() == {"role", "content"} for message in prompt)


def _may_differ(prompts: Sequence[Any], in_cells: bool) -> bool:
    """It leaves a cell's messages as text, makes numbers of numerals, and pads and retypes tool calls."""
    chats = [prompt for prompt in prompts if isinstance(prompt, list)]
    if in_cells:
        return bool(chats) or all(_NUMERAL.fullmatch(str(prompt)) for prompt in prompts)
    return not all(map(_is_plain_chat, chats))


def prompts_for_ids(
    folder: Path, split: str, rows: Sequence[Mapping[str, Any]], in_cells: bool
) -> list[str | list[Message]] | None:
    """One for each of `rows`, or None where their own prompts serve."""
    if not _may_differ([_prompt_of(row) for row in rows], in_cells):
        return None
    try:
        import datasets

        loaded = datasets.load_dataset(str(folder), split=split)
        prompts = [read_prompt(_prompt_of(row), str(folder)) for row in loaded]
    except Exception as error:  # What `datasets` cannot read was never named by it.
        log.debug("`datasets` does not read %s: %s", folder, error)
        return None
    return prompts if len(prompts) == len(rows) else None
