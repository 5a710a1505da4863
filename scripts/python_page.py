"""Writes docs/reference/python.md from the docstrings of the public names."""

import importlib
import re
import textwrap
from collections.abc import Iterator

from markdown_text import FOLDER, item, joined, paragraph
from public_names import MODULES, Entry, exported, handed_over

PATH = FOLDER / "python.md"
EXAMPLE = "Example:\n"
_LONGEST_SIGNATURE = 100
_INTRODUCTION = """\
# Python reference

This page describes every public name.
[Using craft from Python](../how-to/python.md) shows how they fit together.
Examples that name no model train the demo's tiny one, on a CPU."""
_HANDED_OVER = """\
## Objects that craft hands you

You do not import or build these.
`craft.train` returns a `RunFolder`, `craft.build` a `CraftModule`, and `load_shop` a `Shop`.
The others are passed to your environments, methods, metrics and callbacks."""


def _code(text: str) -> str:
    return f"```python\n{text.strip()}\n```"


def _blocks(docstring: str) -> Iterator[str]:
    """Its indented lines are code."""
    parts = re.split(r"((?:^ {4}.*\n+)+)", docstring.replace(EXAMPLE, "") + "\n", flags=re.MULTILINE)
    for number, part in enumerate(parts):
        if number % 2:
            yield _code(textwrap.dedent(part))
        else:
            yield from (paragraph(" ".join(text.split())) for text in part.split("\n\n"))


def _declaration(entry: Entry) -> str:
    line = f"{entry.name}{entry.signature}"
    if len(line) <= _LONGEST_SIGNATURE:
        return _code(line)
    arguments, _, returns = entry.signature[1:].rpartition(")")
    rows = "".join(f"    {argument},\n" for argument in re.split(r", (?![^\[]*\])", arguments))
    return _code(f"{entry.name}(\n{rows}){returns}")


def _describe(entry: Entry, prefix: str) -> Iterator[str]:
    yield f"### `{prefix}{entry.name}`"
    yield _declaration(entry) if entry.signature else ""
    yield from _blocks(entry.docstring)
    called = [member for member in entry.members if member.signature.startswith("(")]
    yield "\n".join(
        item(f"`{member.name}{member.signature}`. {' '.join(member.docstring.split())}")
        for member in entry.members
        if member not in called
    )
    for member in called:
        yield f"#### `{entry.name}.{member.name}`"
        yield _declaration(member)
        yield from _blocks(member.docstring)


def page() -> str:
    links = [f"[`{module}`](#{module.replace('.', '')})" for module in MODULES]
    links.append("[objects that craft hands you](#objects-that-craft-hands-you)")
    blocks = [_INTRODUCTION, paragraph(f"Contents: {', '.join(links)}.")]
    for module in MODULES:
        blocks += [f"## `{module}`", *_blocks(importlib.import_module(module).__doc__ or "")]
        for entry in exported(module):
            blocks += _describe(entry, f"{module}.")
    blocks.append(_HANDED_OVER)
    for entry in handed_over():
        blocks += _describe(entry, "")
    return joined(blocks, "the docstrings in src/craft")


if __name__ == "__main__":
    PATH.write_text(page(), encoding="utf-8")
