"""YAML as people save it, checked so that loading it can exhaust neither the stack nor memory."""

from pathlib import Path

import yaml

from craft.errors import CraftError
from craft.files.text import read_text

MAX_CHARACTERS = 1_000_000
MAX_DEPTH = 32
MAX_VALUES = 200_000
"""With every alias written out."""


def read_yaml_text(path: Path) -> str:
    """Text that is safe to give to any YAML loader."""
    text = read_text(path, MAX_CHARACTERS).replace("\n\ufeff", "\n").lstrip("\ufeff").rstrip("\x1a\0")
    try:
        _check_size(text, path)
    except yaml.YAMLError as error:
        raise CraftError(yaml_fault(path, error)) from error
    return text


def yaml_fault(path: Path, error: Exception) -> str:
    """One line, where PyYAML writes several."""
    if isinstance(error, yaml.MarkedYAMLError) and error.problem_mark:
        context = f" ({error.context})" if error.context else ""
        return f"{path}, line {error.problem_mark.line + 1}: {error.problem}{context}."
    return f"{path} cannot be read as YAML: {str(error).strip().partition(chr(10))[0]}."


def _check_size(text: str, path: Path) -> None:
    """From the parser's events, which take no recursion."""
    values = 0
    inside: list[tuple[str | None, int]] = []  # Each open collection's anchor, and the values before it.
    deepest = [0]  # The greatest depth reached within each.
    anchored: dict[str | None, tuple[int, int]] = {}  # Values and levels.
    for event in yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
        size, levels = 1, 0
        if isinstance(event, yaml.CollectionStartEvent):
            inside.append((event.anchor, values))
            deepest.append(0)
            anchored[event.anchor] = 1, MAX_DEPTH  # An alias within its own anchor nests without end.
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = inside.pop()
            size, levels = 0, deepest.pop() - len(inside)
            anchored[anchor] = values - before, levels
        elif isinstance(event, yaml.AliasEvent):
            size, levels = anchored.get(event.anchor, (1, 0))
        values, deepest[-1] = values + size, max(deepest[-1], len(inside) + levels)
        if deepest[-1] > MAX_DEPTH or values > MAX_VALUES:
            fault = f"over {MAX_VALUES:,} values" if values > MAX_VALUES else f"nested over {MAX_DEPTH} deep"
            line = event.start_mark.line + 1 if event.start_mark else 1
            raise CraftError(f"{path}, line {line}: {fault}.")
