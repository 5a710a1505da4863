"""Reads each key's default and meaning from the YAML file that defines it.

A file's first comment says what the file is for. A key's meaning is the comment directly above it, or after
it on its line. `# +name: default` defines a key that is absent from the config until it is added with `+`.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import Any

import yaml

from craft.config.composing import CONFIG_DIR
from craft.files.yaml_text import read_yaml_text

_ABSENT = re.compile(r"^( *)# (\+[\w.]+: )", re.MULTILINE)
_PACKAGE = re.compile(r"^# *@package\b.*", re.MULTILINE)
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_ONLY_OVERRIDE = ("base", "experiment", "ablation")


@dataclass(frozen=True)
class Key:
    name: str
    """As it is typed on the command line, with the `+` of a key that must be added."""
    default: Any
    meaning: str


@dataclass(frozen=True)
class KeyFile:
    path: Path
    summary: str
    defaults: list[Key]
    """Hydra's defaults list: a group with its option, or another file with None."""
    keys: list[Key]
    sections: dict[str, str]
    """The comments on the keys that hold other keys."""


def _comment(lines: Sequence[str]) -> str:
    return " ".join(line.strip().removeprefix("#").strip() for line in lines).strip()


def _meaning(lines: Sequence[str], key: yaml.Node, value: yaml.Node) -> str:
    number = key.start_mark.line
    start = " " * (len(lines[number]) - len(lines[number].lstrip())) + "#"  # A deeper line may be a text's.
    above = list(takewhile(lambda line: line.startswith(start), reversed(lines[:number])))[::-1]
    # After the value, as a text may hold a `#` of its own.
    end = value.end_mark if value.end_mark.line == number else key.end_mark
    return _comment([*above, lines[number][end.column :].partition(" #")[2]])


def _entries(node: yaml.Node | None, prefix: str) -> Iterator[tuple[str, yaml.Node, yaml.Node]]:
    for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
        name = f"{'+' * key.value.startswith('+')}{prefix}{key.value.lstrip('+')}"
        if name != "hydra":
            yield name, key, value
            yield from _entries(value, f"{name}.")


def _value(node: yaml.Node) -> Any:
    return yaml.constructor.SafeConstructor().construct_document(node)


def _default(lines: Sequence[str], item: yaml.Node) -> Key:
    if not isinstance(item, yaml.MappingNode):
        return Key(item.value, None, "")
    group, option = item.value[0]
    return Key(group.value, _value(option), _meaning(lines, group, option))


def read_keys(path: Path, group: str = "") -> KeyFile:
    """The keys are named as members of `group`, unless the file is `# @package _global_`."""
    text = read_yaml_text(path)
    is_global = any("_global_" in line for line in _PACKAGE.findall(text))
    lines = _ABSENT.sub(r"\1\2", _PACKAGE.sub("", text)).lstrip("\n").split("\n")
    summary = list(takewhile(lambda line: line.startswith("#"), lines))
    lines = lines[len(summary) :]
    prefix = f"{group}." if group and not is_global else ""
    file = KeyFile(path, _comment(summary), [], [], {})
    for name, key, value in _entries(yaml.compose("\n".join(lines), _LOADER), prefix):
        if name == f"{prefix}defaults":
            file.defaults.extend(_default(lines, item) for item in value.value)
        elif isinstance(value, yaml.MappingNode) and value.value:
            file.sections[name] = _meaning(lines, key, value)
        else:
            file.keys.append(Key(name, _value(value), _meaning(lines, key, value)))
    return file


class Catalogue:
    """The files of craft's own config folder, and of a user's."""

    def __init__(self, folders: Sequence[Path] = (CONFIG_DIR,)) -> None:
        self._folders = folders
        self.root = read_keys(folders[0] / "config.yaml")
        self.groups = [entry for entry in self.root.defaults if entry.name.isalpha()]
        self.option = cache(self._option)

    def options(self, group: str) -> list[str]:
        return sorted({path.stem for folder in self._folders for path in (folder / group).glob("*.yaml")})

    def _option(self, group: str, name: str) -> KeyFile:
        paths = (folder / group / f"{name}.yaml" for folder in self._folders)
        return read_keys(next(path for path in paths if path.exists()), group)

    def parents(self, group: str, name: str) -> list[str]:
        """The options of the same group that this one starts from, the furthest first."""
        named = (entry.name.partition("@")[0] for entry in self.option(group, name).defaults)
        own = [parent for parent in named if parent != name and parent in self.options(group)]
        return [each for parent in own for each in (*self.parents(group, parent), parent)]

    def defined_by(self, group: str, name: str) -> list[Key]:
        """The keys that an option brings, without those that it only overrides."""
        if group in _ONLY_OVERRIDE:
            return []
        earlier = [self.root, *(self.option(group, parent) for parent in self.parents(group, name))]
        known = [key.name.lstrip("+") for file in earlier for key in file.keys]
        known.append(f"{group}._target_")  # The file's summary says what its class does.
        own = self.option(group, name).keys
        return [key for key in own if not any(is_within(key.name, other) for other in known)]


def is_within(name: str, outer: str) -> bool:
    """Whether the key is `outer` itself, or lies below it."""
    return f"{name}.".startswith(f"{outer}.")


def as_typed(value: Any) -> str:
    """A value on one line, as YAML writes it."""
    text = yaml.safe_dump(value, default_flow_style=True, width=10**6).removesuffix("...\n").strip()
    return value if isinstance(value, str) and value else text
