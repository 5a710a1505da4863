"""Rows of prompts: what the model is shown of each, and what reward functions get."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from craft.envs.prompts.columns import type_column
from craft.envs.prompts.messages import for_template, is_missing, read_options, read_prompt, read_tools
from craft.envs.prompts.sources import Rows, StoredRow, plain, read_source, without_nulls
from craft.episode import Message, ToolSchema
from craft.errors import CraftError
from craft.files.tables import as_text, column_name
from craft.seeding import derive_seed

__all__ = ["PromptRow", "Rows", "Table", "read_tables"]

_SHOWN = ("tools", "chat_template_kwargs")


@dataclass(frozen=True)
class PromptRow:
    where: str
    prompt: str | list[Message]
    """As it was written."""
    columns: dict[str, Any]
    """The others, as `column_name` names them."""
    messages: Sequence[Message] = ()
    """As chat templates take them."""
    tools: Sequence[ToolSchema | str] | None = None
    chat_options: Mapping[str, Any] = field(default_factory=dict)
    digest: str = ""
    """Of the prompt. It names the task and decides whether it is held out."""
    with_nulls: Mapping[str, Any] = field(default_factory=dict)
    """Those of `columns` that were dicts with null fields in Parquet, as they were there."""


@dataclass(frozen=True)
class Table:
    rows: list[PromptRow]
    names: list[str]
    """Of the columns beside the prompt, as they were written."""


def read_tables(
    sources: Mapping[str, Sequence[Any]], as_datasets: bool, column: str = "prompt", needs_prompt: bool = True
) -> dict[str, Table]:
    """Of each split that has sources. They are read together, so that a column has one type in both.

    `column` holds the prompts. Under another name than `prompt`, it also stays among the columns.
    """
    stored = {split: _stored(split, sources, column) for split in sources if sources[split]}
    named = {split: [_named(row, column, needs_prompt) for row in rows] for split, rows in stored.items()}
    shown = {split: _shown(rows, column) for split, rows in named.items()}
    every = [row for rows in named.values() for row in rows]
    for name in dict.fromkeys(name for row in every for name in row.values if name != column):
        type_column(name, [row for row in every if name in row.values], as_datasets)
    tables = {}
    for split, rows in stored.items():
        names = dict.fromkeys(name for row in rows for name in row.values)
        unlisted = ("", "prompt") if column == "prompt" else ("",)
        tables[split] = Table(
            [_prompt_row(*parts, column) for parts in zip(rows, named[split], shown[split], strict=True)],
            [name for name in names if column_name(name) not in unlisted],
        )
    return tables


def _stored(split: str, sources: Mapping[str, Sequence[Any]], column: str) -> list[StoredRow]:
    others = [source for name in sources if name != split for source in sources[name]]
    rows = []
    for source in sources[split]:
        in_both = any(
            other is source or (type(other) is type(source) and other == source) for other in others
        )
        rows += read_source(source, split, in_both, column)
    if not rows:
        raise CraftError(f"env.{split} has no rows.")
    return rows


def _named(row: StoredRow, column: str, needs_prompt: bool) -> StoredRow:
    values: dict[str, Any] = {}
    for name, value in row.values.items():
        if values.get(plain_name := column_name(name)) is None:
            values[plain_name] = None if is_missing(value) else value
        elif not is_missing(value):
            raise CraftError(
                f"{row.where}: two columns are named {plain_name}, if case and spacing are ignored. Rename "
                "one of them."
            )
    if not needs_prompt and values.get(column) in (None, ""):
        values[column] = [{"role": "user", "content": ""}]
    if column not in values:
        raise CraftError(
            f"{row.where}: no {column}. The row has {', '.join(row.values)[:200] or 'nothing'}. "
            "Name the column of prompts with env.prompt_column."
        )
    return replace(row, values=values)


def _shown(rows: Sequence[StoredRow], column: str) -> list[dict[str, Any]]:
    """The columns that shape each prompt, as they were before a format padded them."""
    shown = []
    whole: dict[str, str] = {}
    fractional: set[str] = set()
    for row in rows:
        parts = {"prompt": row.values[column]} | {
            name: row.values[name] for name in _SHOWN if name in row.values
        }
        if row.storage in ("parquet", "arrow"):
            parts = without_nulls(plain(without_nulls(parts)))
            for path, number in _floats(parts, ""):
                if number.is_integer():
                    whole.setdefault(path, f"{row.where}: {path} may have been {number:.0f} or {number}")
                else:
                    fractional.add(path)
        shown.append(plain(parts))
    if doubts := [doubt for path, doubt in whole.items() if path in fractional and path != "prompt"]:
        raise CraftError(
            f"{doubts[0]}, because Parquet and Arrow store whole numbers as floats where the same field also "
            "has fractions. Store arguments, tools and options as JSON text, or save the rows as JSON "
            "Lines."
        )
    return shown


def _floats(value: Any, path: str) -> Iterator[tuple[str, float]]:
    if isinstance(value, float):
        yield path, value
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _floats(item, f"{path}.{key}".lstrip("."))
    elif isinstance(value, list):
        for item in value:
            yield from _floats(item, path)


def _prompt_row(stored: StoredRow, row: StoredRow, shown: Mapping[str, Any], column: str) -> PromptRow:
    where = row.where
    prompt = read_prompt(shown.get("prompt"), where)
    padded = row.storage in ("parquet", "arrow") and not isinstance(prompt, str)
    dicts = {column_name(name): cell for name, cell in stored.values.items() if isinstance(cell, dict)}
    return PromptRow(
        where,
        prompt,
        {name: value for name, value in row.values.items() if not name == column == "prompt"},
        for_template(prompt, where),
        read_tools(shown.get("tools"), where),
        read_options(shown.get("chat_template_kwargs"), where),
        _digest(row.id_prompt or (read_prompt(plain(row.values[column]), where) if padded else prompt)),
        {name: cell for name, cell in dicts.items() if row.storage == "parquet" and cell != row.values[name]},
    )


def _digest(stored: str | list[Message]) -> str:
    """Stored runs rest on this form: text is trimmed, and calls keep their spelling and their padding."""
    messages = [{"role": "user", "content": stored}] if isinstance(stored, str) else stored
    trimmed = [message | {"content": trimmed_text(message["content"])} for message in messages]
    return f"{derive_seed(json.dumps(trimmed, sort_keys=True, default=str)):016x}"


def trimmed_text(text: str) -> str:
    return as_text(text, "prompt", "").replace("\r\n", "\n")
