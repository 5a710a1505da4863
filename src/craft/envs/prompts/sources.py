"""Where rows come from: files, folders, Hugging Face data sets, functions and objects in memory."""

import inspect
import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, Literal

from craft.envs.prompts.folder_ids import prompts_for_ids
from craft.envs.prompts.functions import describe, find_function, name_of, names_function
from craft.errors import CraftError
from craft.files.finding import find
from craft.files.tables import column_name, file_kind, read_whole_rows

log = logging.getLogger(__name__)

_DATA_SET = re.compile(r"hf://(?P<path>[^/:]+/[^/:]+)(?:/(?P<name>[^/:]+))?(?::(?P<split>.+))?")
_SPLIT_WORD = re.compile(r"train|test|val|dev|-of-\d", re.IGNORECASE)
_TABLE_ENDINGS = {".csv", ".tsv", ".xlsx", ".json", ".jsonl", ".ndjson", ".parquet"}
_FOOTERS = ("```", "total", "totals", "grand total")

Rows = Any
"""One source of rows or a list of them. Untyped, as checking it against a type would consume or copy it."""
Storage = Literal["cells", "parquet", "arrow", "exact"]
"""Cells are all text. Parquet and Arrow give each dict every key that any has, and each field one type."""


@dataclass(frozen=True)
class StoredRow:
    where: str
    values: dict[str, Any]
    storage: Storage
    id_prompt: Any = None
    """What names the task, where that is not the prompt as it was written."""


@dataclass(frozen=True)
class _Taken:
    """Rows as they were when they were handed over."""

    rows: list[StoredRow]


def sources_in(rows: Rows | None, split: str, column: str = "prompt") -> list[Any]:
    """What the caller could still change or use up is copied now. The rest is read when it is needed."""
    if rows is None or (isinstance(rows, str) and not rows):
        return []
    several = isinstance(rows, list | tuple) and not any(map(_is_row, rows))
    sources = []
    for number, source in enumerate(rows if several else [rows], 1):
        if isinstance(source, str | os.PathLike) or callable(source) or _made_by(source, "datasets"):
            sources.append(source)
        else:
            name = f"env.{split}, entry {number}" if several else f"env.{split}"
            with _reading(name):
                sources.append(_Taken(list(_object_rows(source, name, split, column))))
    return sources


def read_source(source: Any, split: str, serves_both: bool, column: str) -> list[StoredRow]:
    """`column` holds the prompts, and is named as `column_name` does."""
    key = f"env.{split}"
    if isinstance(source, _Taken):
        return source.rows
    if isinstance(source, os.PathLike):
        source = os.fspath(source)
    if isinstance(source, str):
        path = Path(source).expanduser()
        if path.is_file() or "*" in source:
            return _file_rows(find(path, None, key), column)
        if path.is_dir() or _DATA_SET.fullmatch(source):
            with _reading(f"{key}={source}"):
                return (
                    _folder_rows(path, split, column) if path.is_dir() else _hub_rows(source, split, column)
                )
        if not names_function(source):
            raise CraftError(
                f"{key}={source:.200} is not a file, a folder, hf://OWNER/NAME or module.function. "
                'From Python, give each row as a dict such as {"prompt": ...}.'
            )
    elif not callable(source):
        with _reading(key):
            return list(_object_rows(source, key, split, column))
    function, name = find_function(key, source), name_of(source)
    with _reading(f"{key}={name}"):
        return list(
            _object_rows(function(**_split_argument(function, split, serves_both)), name, split, column)
        )


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except CraftError:
        raise
    except Exception as error:  # The user's code, or the hub client's, the library's and the OS's errors.
        raise CraftError(f"Cannot read {name}: {describe(error)}") from error


def _split_argument(function: Callable[..., Any], split: str, serves_both: bool) -> dict[str, str]:
    """A default such as "train[:100]" or "validation" is the user's choice, unless it mixes up the splits."""
    parameter = inspect.signature(function).parameters.get("split")
    if parameter is None or (isinstance(function, partial) and "split" in function.keywords):
        return {}
    if parameter.default is parameter.empty:
        return {"split": split}
    default = str(parameter.default).lower()
    if split == "train":
        ask = serves_both and "train" not in default
    else:
        unfit = serves_both and not re.search("test|val|dev", default)
        ask = unfit or "train" in default or parameter.default is None
    log.info("env.%s is read with split=%r.", split, split if ask else parameter.default)
    return {"split": split} if ask else {}


def _made_by(value: object, library: str) -> bool:
    """Without importing it."""
    return any(cls.__module__.partition(".")[0] == library for cls in type(value).__mro__)


def _is_row(value: object) -> bool:
    return isinstance(value, Mapping) and not _made_by(value, "datasets")


def _object_rows(rows: Any, name: str, split: str, column: str) -> Iterator[StoredRow]:
    if isinstance(rows, Mapping):
        rows = _rows_of_mapping(rows, name, split, column)
    storage: Storage = "arrow" if _made_by(rows, "datasets") or _made_by(rows, "pyarrow") else "exact"
    if hasattr(rows, "to_pylist"):
        rows = rows.to_pylist()
    elif _made_by(rows, "pandas") and hasattr(rows, "columns"):
        rows = rows.astype(object).where(rows.notna(), None).to_dict("records")
        # A frame has arrays in place of lists only when it came from Arrow.
        if any(_made_by(cell, "numpy") and cell.ndim for row in rows for cell in row.values()):
            storage = "arrow"
        rows = map(plain, rows)
    if not isinstance(rows, Iterable) or isinstance(rows, str | bytes):
        raise CraftError(f'{name} gives {rows!r:.60}, not rows. A row is a dict such as {{"prompt": ...}}.')
    number = 0
    for number, row in enumerate(rows, 1):
        if not isinstance(row, Mapping):
            raise CraftError(f'{name}, row {number} is {row!r:.60}, not a dict such as {{"prompt": ...}}.')
        values = {str(key): value for key, value in row.items()}
        yield StoredRow(f"{name}, row {number}", values if storage == "arrow" else deepcopy(values), storage)
    if not number:
        log.warning("%s has no rows.", name)


def _rows_of_mapping(mapping: Mapping[Any, Any], name: str, split: str, column: str) -> Any:
    """Of splits by name, or of columns by name."""
    if not any(column_name(str(key)) == column for key in mapping):
        if split not in mapping:
            has = ", ".join(map(str, mapping)) or "nothing"
            raise CraftError(f"{name} has no split {split!r}, but {has:.200}. Give one of its splits.")
        return mapping[split]
    columns = [plain(cells) for cells in mapping.values()]
    if not all(isinstance(cells, list) and len(cells) == len(columns[0]) for cells in columns):
        raise CraftError(
            f"{name} is one dict. Give a list of rows, or a dict of columns that are all lists of the same "
            "length."
        )
    return [dict(zip(mapping, cells, strict=True)) for cells in zip(*columns, strict=True)]


def plain(value: Any) -> Any:
    """Arrays, tensors and tuples as Python's lists and numbers."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return plain(value.tolist()) if hasattr(value, "tolist") else value


def without_nulls(value: Any) -> Any:
    """What Parquet or Arrow was given. They add a null for each absent field, and keep a map as pairs."""
    if isinstance(value, list) and value and all(isinstance(i, tuple) and len(i) == 2 for i in value):
        value = dict(value)
    if isinstance(value, dict):
        return {key: without_nulls(item) for key, item in value.items() if item is not None}
    return [without_nulls(item) for item in value] if isinstance(value, list) else value


def _file_rows(files: Sequence[Path], column: str) -> list[StoredRow]:
    storages: dict[str, Storage] = {"delimited": "cells", "workbook": "cells", "parquet": "parquet"}
    rows = []
    for file in files:
        storage = storages.get(file_kind(file), "exact")
        rows += [StoredRow(where, values, storage) for where, values in read_whole_rows(file, [column])]
        if storage == "cells" and _is_footer(rows[-1], column):
            raise CraftError(f"{rows[-1].where} is a footer, not a prompt. Delete it.")
    return rows


def _is_footer(row: StoredRow, column: str) -> bool:
    prompts = (cell for name, cell in row.values.items() if column_name(name) == column)
    return any(str(cell).strip().lower().rstrip(":") in _FOOTERS for cell in prompts)


def _datasets(needed_by: str) -> ModuleType:
    try:
        import datasets
    except ImportError as error:
        raise CraftError(f"{needed_by} needs `pip install datasets`.") from error
    return datasets


def _hub_rows(source: str, split: str, column: str) -> list[StoredRow]:
    found = _DATA_SET.fullmatch(source)
    assert found
    datasets = _datasets(f"env.{split}={source}")
    from craft.files.hub import wait_out_rate_limits  # The hub's client is slow to import.

    wait_out_rate_limits()
    rows = datasets.load_dataset(found["path"], found["name"], split=found["split"] or split)
    return list(_object_rows(rows, source, split, column))


def _folder_rows(folder: Path, split: str, column: str) -> list[StoredRow]:
    """`datasets` may say which files hold the split. They are read here, as it would retype their cells."""
    key = f"env.{split}"
    if _holds_one_table(folder):
        return _rows_with_ids(find(folder, None, key), folder, split, column)
    datasets = _datasets(
        f"{key}={folder} may hold several splits. Name its files with a pattern such as FOLDER/*.jsonl. "
        "Reading the whole folder"
    )
    if any((folder / name).is_file() for name in ("state.json", "dataset_dict.json")):
        return list(_object_rows(datasets.load_from_disk(str(folder)), str(folder), split, column))
    splits = datasets.load_dataset_builder(str(folder)).config.data_files
    files = [Path(file) for file in splits.get(split, ())]
    if files and all(_is_table(file) for file in files):
        return _rows_with_ids(files, folder, split, column)
    return list(_object_rows(datasets.load_dataset(str(folder), split=split), str(folder), split, column))


def _rows_with_ids(files: Sequence[Path], folder: Path, split: str, column: str) -> list[StoredRow]:
    rows = _file_rows(files, column)
    if column != "prompt" or rows[0].storage == "parquet":
        return rows
    prompts = prompts_for_ids(folder, split, [row.values for row in rows], rows[0].storage == "cells")
    if prompts is None:
        return rows
    return [replace(row, id_prompt=prompt) for row, prompt in zip(rows, prompts, strict=True)]


def _is_table(file: Path) -> bool:
    return Path(file.name.lower().removesuffix(".gz")).suffix in _TABLE_ENDINGS


def _holds_one_table(folder: Path) -> bool:
    """Files of one format, with nothing in their names or in a data set's card that divides them."""
    card = folder / "README.md"
    if card.is_file() and card.read_bytes().startswith(b"---"):
        return False
    if any(path.is_dir() and not path.name.startswith(".") for path in folder.iterdir()):
        return False
    files = find(folder, None, "The folder")
    alike = len({file.suffix.lower() for file in files}) == 1
    return alike and all(_is_table(file) and not _SPLIT_WORD.search(file.name) for file in files)
