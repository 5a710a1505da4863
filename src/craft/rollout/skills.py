"""A folder of skills, and which of them a task gets."""

import json
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from craft.episode import Task
from craft.errors import CraftError
from craft.files.text import read_text
from craft.seeding import derive_seed

_MAPPING = "skill_mapping.json"
_GENERAL = "general_skills"
_MAX_CHARACTERS = 200_000

# SDAR's mappings name their types after neither Search-QA's sources nor WebShop's categories. For each
# of those kinds, these are the types that fit it: the first, unless keywords pick another.
_MULTI_HOP = ("multi_hop_reasoning", "compare")
_SDAR_TYPES = {
    "nq": ("direct_retrieval",),
    "triviaqa": ("direct_retrieval",),
    "popqa": ("entity_attribute_lookup",),
    "hotpotqa": ("multi_hop_reasoning",),
    "2wikimultihopqa": _MULTI_HOP,
    "musique": _MULTI_HOP,
    "bamboogle": _MULTI_HOP,
    "fashion": ("apparel", "footwear", "accessories"),
    "beauty": ("beauty_health",),
    "garden": ("home_decor",),
    "grocery": ("other",),
}
_COMPARISON = re.compile(r"\bwhich\b.*\bor\b")


@dataclass(frozen=True)
class SkillText:
    text: str
    """The general skill, then the task's."""
    matched: bool
    """Whether the text has a task-specific part."""
    name: str = ""
    """The type in the mapping that the task belongs to."""


class _Mapping(BaseModel):
    model_config = ConfigDict(extra="forbid")

    skill_files: dict[str, str]
    task_to_skill: dict[str, str] = {}
    task_keywords: dict[str, list[str] | str] = {}


class Skills:
    def __init__(self, path: Path, retrieval: Literal["matched", "random"], seed: int) -> None:
        folder = Path(path).expanduser()
        if not folder.is_dir():
            raise CraftError(f"skills.path: {folder} is not a folder. It must hold {_MAPPING}.")
        source = _find(folder, _MAPPING, "skills.path")
        mapping = _read_mapping(source)
        texts = {
            name: _read_skill(_find(folder, file, f"{source}, skill_files.{name}"))
            for name, file in mapping.skill_files.items()
        }
        self._general = texts.get(_GENERAL, "")
        self._by_type = {
            task_type: texts[_fold(name)]
            for task_type, name in mapping.task_to_skill.items()
            if _fold(name) != _GENERAL
        }
        self._types = sorted(mapping.task_to_skill, key=len, reverse=True)
        patterns = {task_type: _any_of(words) for task_type, words in mapping.task_keywords.items()}
        self._keywords = {task_type: pattern for task_type, pattern in patterns.items() if pattern}
        self._seed = seed
        self._pool = sorted(set(self._by_type.values())) if retrieval == "random" else []
        if retrieval == "random" and len(self._pool) < 2:
            raise CraftError(f"skills.retrieval=random needs two or more task-specific skills in {source}.")

    def for_task(self, task: Task) -> SkillText:
        name = self._type_of(task)
        if self._pool:
            own = self._pool[derive_seed(self._seed, task.id) % len(self._pool)]
        else:
            own = self._by_type.get(name, "")
        return SkillText("\n\n".join(filter(None, (self._general, own))), bool(own), name)

    def _type_of(self, task: Task) -> str:
        kind, text = _fold(task.kind), _fold(task.text)
        for task_type in self._types:
            # SDAR writes pick_and_place for ALFWorld's pick_and_place_simple.
            if kind == task_type or kind.startswith(f"{task_type}_"):
                return task_type
        mentioned = [task_type for task_type, pattern in self._keywords.items() if pattern.search(text)]
        if fitting := [task_type for task_type in _SDAR_TYPES.get(kind, ()) if task_type in self._types]:
            mentioned += ["compare"] if _COMPARISON.search(text) else []
            return next((task_type for task_type in mentioned if task_type in fitting), fitting[0])
        return mentioned[0] if mentioned else ""


def _fold(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text.casefold()).split())


def _any_of(keywords: list[str] | str) -> re.Pattern[str] | None:
    """Keywords match at the start of a word: `shoe` finds "shoes", and `hat` does not find "that"."""
    words = [
        re.escape(_fold(w)) for w in ([keywords] if isinstance(keywords, str) else keywords) if w.strip()
    ]
    return re.compile(f"(?<![a-z0-9])(?:{'|'.join(words)})") if words else None


def _find(folder: Path, name: str, named_by: str) -> Path:
    """A file inside the folder. As on Windows, either slash separates and letter case may differ."""
    relative = PureWindowsPath(name.strip())
    if relative.anchor or ".." in relative.parts:
        raise CraftError(f"{named_by}: {name!r} is outside {folder}.")
    path = folder
    try:
        for part in relative.parts:
            alike = [entry for entry in path.iterdir() if entry.name.casefold() == part.casefold()]
            path = alike[0] if len(alike) == 1 else path / part
        found = path.is_file()
    except (OSError, ValueError):
        found = False
    if not found:
        raise CraftError(f"{named_by}: there is no readable file {name!r} in {folder}.")
    if not path.resolve().is_relative_to(folder.resolve()):
        raise CraftError(f"{named_by}: {name!r} is a link to a file outside {folder}.")
    return path


def _read(path: Path) -> str:
    text = read_text(path, _MAX_CHARACTERS)
    if "\0" in text:
        raise CraftError(f"{path} is not text. Save it as UTF-8.")
    return text.lstrip("\ufeff")


def _read_skill(path: Path) -> str:
    """What an editor adds unseen, spaces at a line's end and accents saved apart, would change the tokens."""
    if text := "\n".join(line.rstrip() for line in _read(path).split("\n")).strip():
        return unicodedata.normalize("NFC", text)
    raise CraftError(f"{path} is empty. Write the skill, or take it out of {_MAPPING}.")


def _read_mapping(path: Path) -> _Mapping:
    def folded(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result: dict[str, Any] = {}
        for key, value in pairs:
            if not _fold(key) or _fold(key) in result:
                raise CraftError(f"{path}: the key {key!r} is empty or appears twice.")
            result[_fold(key)] = value
        return result

    try:
        content = json.loads(_read(path), object_pairs_hook=folded)
        if not isinstance(content, dict):
            raise CraftError(f"{path} must hold an object with skill_files and task_to_skill.")
        mapping = _Mapping.model_validate(content)
    except json.JSONDecodeError as error:
        raise CraftError(f"{path}, line {error.lineno}: {error.msg}.") from error
    except ValidationError as error:
        fault = error.errors()[0]
        raise CraftError(f"{path}, {'.'.join(map(str, fault['loc'][:2]))}: {fault['msg']}.") from error
    except (RecursionError, ValueError) as error:
        raise CraftError(f"{path} cannot be read as JSON: {error}.") from error
    _check_references(mapping, path)
    return mapping


def _check_references(mapping: _Mapping, path: Path) -> None:
    """Each of these faults would silently leave the teacher without a skill."""
    if not mapping.skill_files:
        raise CraftError(f"{path}: skill_files names no file.")
    for task_type, name in mapping.task_to_skill.items():
        if _fold(name) not in mapping.skill_files:
            raise CraftError(f"{path}, task_to_skill.{task_type}: {name!r} is not in skill_files.")
    for task_type in mapping.task_keywords:
        if task_type not in mapping.task_to_skill:
            raise CraftError(f"{path}, task_keywords: {task_type!r} is not in task_to_skill.")
    unused = mapping.skill_files.keys() - map(_fold, mapping.task_to_skill.values())
    if unused and _GENERAL not in mapping.skill_files:
        raise CraftError(
            f"{path}: no task gets {min(unused)!r}. Name it in task_to_skill, or call it {_GENERAL}."
        )
