"""Finds a split's games as the official loader does, and checks each of them once."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import track

from craft.envs.alfworld.game import TASK_LEAD, build_game, file_stamp, game_texts, read_object
from craft.envs.alfworld.pddl import sections
from craft.episode import Task
from craft.errors import CraftError
from craft.files.text import cache_dir, locked, write_text
from craft.seeding import derive_seed

GAME_FILE = "game.tw-pddl"
TRIAL_FILE = "traj_data.json"
TASK_TYPES = (
    "pick_and_place_simple",
    "look_at_obj_in_light",
    "pick_clean_then_place_in_recep",
    "pick_heat_then_place_in_recep",
    "pick_cool_then_place_in_recep",
    "pick_two_obj_and_place",
)
_INDEX_VERSION = 1  # Raise it when the entries, the filters or what the engine accepts change.
_SENTENCE = re.compile(rf'{TASK_LEAD}((?:[^"\\\n]|\\["\\/bfnrt]|\\u[0-9a-fA-F]{{4}})+)"')


def list_tasks(folder: Path, engine: str) -> list[Task]:
    """A trial is read again only if one of its files has changed since it was last checked."""
    trials = {
        trial.relative_to(folder).as_posix(): [
            *file_stamp(trial / GAME_FILE),
            *file_stamp(trial / TRIAL_FILE),
        ]
        for trial in _trials(folder)
    }
    index = cache_dir() / "alfworld" / f"{derive_seed(str(folder), engine):016x}.json"
    with locked(index.with_suffix(".lock")):
        entries = _read_index(index)
        stale = [name for name, stamp in trials.items() if entries.get(name, {}).get("stamp") != stamp]
        if stale:
            console = Console(stderr=True)
            for name in track(sorted(stale), f"Checking {folder.name}", console=console, transient=True):
                entries[name] = {"stamp": trials[name], "task": _describe(folder / name, engine)}
            write_text(index, json.dumps({"version": _INDEX_VERSION, "trials": entries}))
    return [
        Task(id=f"{folder.name}/{name}", data=str(folder / name / GAME_FILE), **entries[name]["task"])
        for name in sorted(trials)
        if entries[name]["task"]
    ]


def _trials(folder: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise CraftError(f"Cannot read {error.filename}: {error.strerror}")

    for root, _, files in os.walk(folder, onerror=refuse, followlinks=True):
        name = root.removeprefix(str(folder))
        if GAME_FILE in files and TRIAL_FILE in files and "movable" not in name and "Sliced" not in name:
            yield Path(root)


def _read_index(path: Path) -> dict[str, Any]:
    try:
        index = read_object(path)
    except CraftError:
        return {}
    return index.get("trials", {}) if index.get("version") == _INDEX_VERSION else {}


def _describe(trial: Path, engine: str) -> dict[str, str] | None:
    """The task's fields, or None if the official loader leaves it out."""
    match read_object(trial / TRIAL_FILE):
        case {"task_type": str(kind)} if kind not in TASK_TYPES:
            return None
        case {"task_type": str(kind), "pddl_params": {"object_target": str(thing), **others}}:
            target = others.get("parent_target") or others.get("toggle_target")
        case _:
            raise CraftError(f"{trial / TRIAL_FILE} lacks task_type or pddl_params.object_target")
    path = trial / GAME_FILE
    data = read_object(path)
    if "solvable" in data and not data["solvable"]:
        return None
    try:
        domain, grammar, problem = game_texts(data)
        if engine == "textworld":  # It may support what ours does not, and takes seconds to load a game.
            sections(domain, "domain")
            sections(problem, "problem")
    except CraftError as error:
        raise CraftError(f"{path}: {error}") from None
    if "solvable" not in data:
        return None
    if engine == "craft":
        build_game(data, str(path))
    sentence = _SENTENCE.search(grammar)
    if not sentence:
        raise CraftError(f"{path}: the grammar has no sentence that starts {TASK_LEAD!r}")
    text = json.loads(f'"{sentence[1]}"', strict=False).strip()
    return {"text": text, "kind": kind, "template": f"{kind}/{thing}/{target}"}
