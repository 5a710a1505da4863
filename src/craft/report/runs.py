"""Finding and loading run folders."""

import json
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from craft.config import flatten
from craft.config.released import upgraded_config
from craft.errors import CraftError
from craft.files import secrets
from craft.files.yaml_text import read_yaml_text, yaml_fault
from craft.report.headline import HEADLINES, SUCCESS, Headline
from craft.report.metrics import Series, read_metrics

STOPPED_EARLY = "run/stopped_early"
"""Logged at the step after which `EarlyStopping` ends a run."""


@dataclass(frozen=True)
class Run:
    folder: Path
    settings: dict[str, Any]
    """The config, by dotted key."""
    metrics: dict[str, Series]
    added: frozenset[str] = frozenset()
    """The settings that came after the run, and were filled in."""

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
    def final_step(self) -> int:
        """The step at which it is finished."""
        stopped = self.last_step in self.metrics.get(STOPPED_EARLY, {})
        return self.last_step if stopped else self.planned_steps

    def value(self, metric: str, step: int | None) -> float | None:
        """At `step`, or with None at the end. None unless it is logged and finite."""
        value = self.metrics.get(metric, {}).get(self.final_step if step is None else step)
        return value if value is not None and math.isfinite(value) else None

    @property
    def progress(self) -> str:
        return f"{max(self.last_step, 0)} of {self.planned_steps} steps"

    @property
    def headline(self) -> Headline:
        return HEADLINES.get(str(self.settings.get("evaluation.headline")), SUCCESS).among(self.metrics)

    @property
    def caveats(self) -> list[str]:
        caveats = self.settings.get("caveats") or []
        return [spell(caveat) for caveat in caveats] if isinstance(caveats, list) else [spell(caveats)]


def load_run(folder: Path) -> Run:
    path = folder / "config.yaml"
    if not path.is_file():
        reason = "it has no config.yaml" if folder.is_dir() else "there is no such folder"
        raise CraftError(f"{folder} is not a run: {reason}.")
    try:
        config = yaml.safe_load(read_yaml_text(path))
    except (yaml.YAMLError, ValueError) as error:
        raise CraftError(yaml_fault(path, error)) from error
    secrets.learn_environment()
    secrets.learn(config)  # An earlier release may have stored one.
    config = secrets.concealed(config)
    settings = flatten(upgraded_config(config)) if isinstance(config, dict) else {}
    for key in ("steps", "seed"):
        if type(settings.get(key)) is not int:
            raise CraftError(f"{path} is not a run's config: `{key}` is not a whole number.")
    table = folder / "metrics.csv"  # absent until the first row is logged
    added = frozenset(settings.keys() - flatten(config).keys())
    return Run(folder, settings, read_metrics(table) if table.exists() else {}, added)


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
