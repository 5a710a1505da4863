"""Rows of prompts, from files, a Hugging Face data set or a function."""

import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from craft.envs.prompts.functions import describe, find_function, names_function
from craft.episode import Message
from craft.errors import CraftError
from craft.files.finding import find
from craft.files.tables import Row, as_text, column_name, read_whole_rows

_DATA_SET = re.compile(r"hf://(?P<path>[^/:]+/[^/:]+)(?:/(?P<name>[^/:]+))?(?::(?P<split>.+))?")
_ROLES = ("system", "developer", "user", "assistant", "tool")
_NUMBER = re.compile(r"-?\d{1,99}(\.\d{1,99})?([Ee][+-]\d\d)?", re.ASCII)
_FOOTERS = ("```", "total", "totals", "grand total")

Source = str | os.PathLike[str] | Callable[[], Iterable[Mapping[str, Any]]] | Iterable[Mapping[str, Any]]
Rows = Any
"""A `Source` or a list of them. Untyped, as checking it against a type would consume or copy the rows."""


def sources_in(rows: Rows | None) -> list[Source]:
    if isinstance(rows, list | tuple) and not any(isinstance(row, Mapping) for row in rows):
        return list(rows)
    return [] if rows is None or (isinstance(rows, str) and not rows) else [rows]


@dataclass(frozen=True)
class PromptRow:
    where: str
    prompt: str | list[Message]
    columns: dict[str, Any]
    """The others, as `column_name` names them."""


def read_prompts(key: str, sources: Sequence[Source]) -> tuple[list[PromptRow], list[str]]:
    """The rows, and the names of their other columns as they were written."""
    rows = []
    names: dict[str, str] = {}
    for source in sources:
        for where, values in _rows(key, source):
            names |= {name: column_name(name) for name in values if name not in names}
            columns = {names[name]: _missing_as_none(value) for name, value in values.items()}
            if "prompt" not in columns:
                raise CraftError(f"{where}: no prompt. The row has {', '.join(values)[:200] or 'nothing'}.")
            rows.append(PromptRow(where, _prompt(columns.pop("prompt"), where), columns))
    if not rows:
        raise CraftError(f"env.{key} has no rows.")
    return rows, [name for name, plain in names.items() if plain not in ("prompt", "")]


def _missing_as_none(value: Any) -> Any:
    return None if isinstance(value, float) and math.isnan(value) else value


def _rows(key: str, source: Source) -> Iterator[Row]:
    if isinstance(source, str | os.PathLike):
        return _named_rows(key, os.fspath(source))
    return _made_rows(key, f"env.{key}", source if callable(source) else lambda: source)


def _named_rows(key: str, source: str) -> Iterator[Row]:
    path = Path(source).expanduser()
    if path.is_file() or "*" in source:
        for file in find(path, None, f"env.{key}"):
            rows = list(read_whole_rows(file, ["prompt"]))
            yield from _tidied(rows) if {".csv", ".tsv"} & set(map(str.lower, file.suffixes)) else rows
        return
    if not (path.is_dir() or _DATA_SET.fullmatch(source) or names_function(source)):
        raise CraftError(
            f"env.{key}={source} is not a file, a data set's folder, hf://OWNER/NAME or module.function."
        )
    function = None if path.is_dir() or "://" in source else find_function(f"env.{key}", source)
    yield from _made_rows(key, source, function or (lambda: _data_set(key, source)))


def _made_rows(key: str, source: str, make: Callable[[], Iterable[Mapping[str, Any]]]) -> Iterator[Row]:
    try:
        made = list(make())
    except CraftError:
        raise
    except Exception as error:  # The user's code, or the hub client's, the library's and the OS's errors.
        raise CraftError(f"Cannot read env.{key}={source}: {describe(error)}") from error
    for number, row in enumerate(made, 1):
        if not isinstance(row, Mapping):
            raise CraftError(f'{source}, row {number} is {row!r:.60}, not a dict such as {{"prompt": ...}}.')
        yield f"{source}, row {number}", {str(name): value for name, value in row.items()}


def _tidied(rows: list[Row]) -> list[Row]:
    """Pandas and spreadsheets write 42 as 42.0 or 4.2E+01, which no reply of 42 would equal."""
    where, last = rows[-1]
    if any(
        column_name(name) == "prompt" and str(cell).strip().lower() in _FOOTERS for name, cell in last.items()
    ):
        raise CraftError(f"{where} is a footer, not a prompt. Delete it.")
    for name in {name for _, row in rows for name in row if column_name(name) != "prompt"}:
        filled = [row for _, row in rows if row.get(name)]
        if all(isinstance(row[name], str) and _NUMBER.fullmatch(row[name]) for row in filled):
            for row in (row for row in filled if not row[name].lstrip("-").isdecimal()):
                number = Decimal(row[name])
                row[name] = str(int(number)) if number == int(number) else f"{number:f}"
    return rows


def _data_set(split: str, source: str) -> Iterable[Mapping[str, Any]]:
    try:
        import datasets
    except ImportError as error:
        raise CraftError(f"env.{split}={source} needs `pip install datasets`.") from error
    if found := _DATA_SET.fullmatch(source):
        return datasets.load_dataset(found["path"], found["name"], split=found["split"] or split)
    folder = Path(source).expanduser()
    if not any((folder / name).is_file() for name in ("state.json", "dataset_dict.json")):
        return datasets.load_dataset(str(folder), split=split)
    saved = datasets.load_from_disk(str(folder))
    return saved[split] if isinstance(saved, Mapping) else saved


def _text(value: Any, where: str) -> str:
    """Line ends as a Unix file has them."""
    if isinstance(value, list) and all(isinstance(part, dict) for part in value):
        if any(part.get("type") != "text" for part in value):
            raise CraftError(f"{where}: the prompt has a part that is not text.")
        value = "".join(str(part.get("text") or "") for part in value)
    return as_text(value, "prompt", where).replace("\r\n", "\n")


def _prompt(value: Any, where: str) -> str | list[Message]:
    if not isinstance(value, list):
        if text := _text(value, where):
            return text
        raise CraftError(f"{where}: the prompt is empty.")
    messages = []
    for item in value:
        # Parquet gives each message every key that any has.
        pairs = item.items() if isinstance(item, dict) else ()
        message = {column_name(str(name)): part for name, part in pairs if part is not None}
        role = str(message.get("role")).strip().lower()
        if role not in _ROLES or not message.keys() & {"content", "tool_calls"}:
            raise CraftError(
                f'{where}: {item!r:.60} is not a message such as {{"role": "user", "content": ...}}. '
                f"The roles are {', '.join(_ROLES)}."
            )
        messages.append(message | {"role": role, "content": _text(message.get("content"), where)})
    if not messages or messages[-1]["role"] not in ("user", "tool"):
        raise CraftError(f"{where}: the prompt's last message must be the user's, for the model to answer.")
    return messages
