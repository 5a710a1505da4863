"""Finding and loading run folders."""

import json
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from craft.config import flatten
from craft.errors import CraftError
from craft.files.text import read_text
from craft.report.metrics import Series, read_metrics


@dataclass(frozen=True)
class Run:
    folder: Path
    settings: dict[str, Any]
    """The config, by dotted key."""
    metrics: dict[str, Series]

    @property
    def seed(self) -> int:
        return self.settings["seed"]

    @property
    def planned_steps(self) -> int:
        return self.settings["steps"]

    @property
    def last_step(self) -> int:
        """The last step that has a row, or -1."""
        return max((max(series) for series in self.metrics.values()), default=-1)

    @property
    def progress(self) -> str:
        return f"{max(self.last_step, 0)} of {self.planned_steps} steps"


def load_run(folder: Path) -> Run:
    path = folder / "config.yaml"
    if not path.is_file():
        reason = "it has no config.yaml" if folder.is_dir() else "there is no such folder"
        raise CraftError(f"{folder} is not a run: {reason}.")
    try:
        config = yaml.safe_load(read_text(path))
        settings = flatten(config) if isinstance(config, dict) else {}
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise CraftError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error
    for key in ("steps", "seed"):
        if type(settings.get(key)) is not int:
            raise CraftError(f"{path} is not a run's config: `{key}` is not a whole number.")
    table = folder / "metrics.csv"  # absent until the first row is logged
    return Run(folder, settings, read_metrics(table) if table.exists() else {})


def find_runs(paths: Iterable[Path]) -> list[Run]:
    """The runs in or under `paths`, each once however often it is named or linked."""
    found: dict[Path, Path] = {}
    for path in paths:
        if not path.is_dir():
            raise CraftError(f"{path} is not a folder. Name run folders, or folders that hold them.")
        folders = _run_folders(path, set())
        if not folders:
            raise CraftError(f"{path} holds no run: no folder in it has a config.yaml.")
        for folder in folders:
            found.setdefault(folder.resolve(), folder)
    return [load_run(folder) for folder in found.values()]


def _run_folders(folder: Path, seen: set[Path]) -> list[Path]:
    if folder.resolve() in seen:
        return []
    seen.add(folder.resolve())
    if not os.access(folder, os.R_OK | os.X_OK):
        raise CraftError(f"Cannot read {folder}: permission denied.")
    if (folder / "config.yaml").is_file():
        return [folder]
    children = [child for child in folder.iterdir() if child.is_dir() and not child.name.startswith(".")]
    # Hydra numbers a sweep's jobs without padding: 2 comes before 10.
    children.sort(key=lambda child: child.name.zfill(12) if child.name.isdigit() else child.name)
    return [run for child in children for run in _run_folders(child, seen)]


def spell(value: object) -> str:
    """A setting as it is typed in an override."""
    return value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False)
