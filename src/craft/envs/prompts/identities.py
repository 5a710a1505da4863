"""Which rows ask the same question, and which are repeats of one task."""

import hashlib
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from collections.abc import Set as AbstractSet
from typing import Any

from craft.envs.prompts.rows import PromptRow
from craft.envs.tasks import evenly_spaced
from craft.episode import ToolSchema

_ROW_NAME = re.compile(
    r"((row|sample|example|question|problem|task|unique)_?)?(id|idx|index|uid|uuid)"
    r"|row|sample|repeat|copy|split|unnamed\W*_?\d+|__index_level_\d__"
)
"""A column that numbers the rows, and says nothing of the task."""


def question_of(row: PromptRow, tools: Sequence[ToolSchema]) -> str:
    """A hash of what the model is shown, whatever its spacing. A template's switches change no question."""
    messages = [
        (message["role"], message["content"], [call["function"] for call in message.get("tool_calls", ())])
        for message in row.messages
    ]
    options = {name: value for name, value in row.chat_options.items() if not isinstance(value, bool)}
    return digest([_bare([messages, options]), list(tools)], length=32)


def with_cells(question: str, row: PromptRow, columns: Collection[str]) -> str:
    cells = {name: row.columns.get(name) for name in columns}
    if isinstance(extra := cells.get("extra_info"), Mapping):  # Where verl numbers its rows.
        cells["extra_info"] = {key: extra[key] for key in extra if not _ROW_NAME.fullmatch(str(key))}
    return digest([question, _bare(cells)], length=32)


def about_the_task(columns: Iterable[str]) -> list[str]:
    return [name for name in columns if not _ROW_NAME.fullmatch(name)]


def differing(columns: Iterable[str], splits: Collection[Sequence[PromptRow]]) -> list[str]:
    """Those in which two rows of one split differ, although they have the same prompt."""

    asked = [[(question_of(row, ()), row) for row in rows] for rows in splits]

    def differs(name: str, rows: Sequence[tuple[str, PromptRow]]) -> bool:
        with_cell = {with_cells(question, row, [name]) for question, row in rows}
        return len(with_cell) > len({question for question, _ in rows})

    return [name for name in columns if any(differs(name, rows) for rows in asked)]


def _bare(value: Any) -> Any:
    """Without what two copies of a row may differ in."""
    if isinstance(value, Mapping):
        return {key: _bare(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return list(map(_bare, value))
    return evenly_spaced(value) if isinstance(value, str) else value


def digest(values: Iterable[Any], length: int = 12) -> str:
    hashed = hashlib.sha256()
    for value in values:
        hashed.update(f"{_spelt(value)}\n".encode(errors="backslashreplace"))
    return hashed.hexdigest()[:length]


def _spelt(value: Any) -> str:
    """The same in every process, for equal values of the same types."""
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    if isinstance(value, Mapping):
        return f"{{{','.join(sorted(f'{_spelt(key)}:{_spelt(item)}' for key, item in value.items()))}}}"
    if isinstance(value, AbstractSet):
        return f"{{{','.join(sorted(map(_spelt, value)))}}}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_spelt, value))}]"
    if hasattr(value, "tolist"):
        return _spelt(value.tolist())
    if type(value).__repr__ is object.__repr__ and hasattr(value, "__dict__"):
        return f"{type(value).__name__}{_spelt(vars(value))}"
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
