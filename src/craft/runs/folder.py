"""A run's folder: where it is, whether this run may write there, and what a resume keeps of it."""

import json
import logging
import os
import shutil
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import yaml
from filelock import BaseFileLock, FileLock, Timeout
from omegaconf import DictConfig

from craft.config import read_settings
from craft.config.composing import GROUPS
from craft.config.released import TASKS, upgraded_config, upgraded_identity
from craft.config.revisions import hold_revisions
from craft.config.variables import MARKS, SECRETS, learn_earlier_values
from craft.episode import Task
from craft.errors import CraftError
from craft.files.secrets import REFERENCE, conceal, concealed, nameless, record_line
from craft.files.text import read_text, write_text
from craft.runs.checkpoint import VERSION, differences, read_checkpoint
from craft.runs.composing import last_checkpoint_in, named_checkpoint
from craft.runs.evaluations import changes_since, retired_name
from craft.runs.findings import Finding, write_findings
from craft.runs.metrics_csv import MetricsCsv

log = logging.getLogger(__name__)

_FREE_TO_CHANGE = (
    "run_dir",
    "ckpt_path",
    "logger",
    "callbacks",
    "metrics",
    "choices",
    "caveats",
    "prompt.next_template",
    "evaluation.headline",
    "entropy_weight",
    TASKS,
    MARKS,
    SECRETS,
)
_LOGS = ("metrics.csv", "rollouts", "evaluations", "config.yaml", "warnings.json", "report.html")


def kept_name(step: int) -> str:
    return f"step_{step:06d}.ckpt"


def writable_around(path: Path) -> Path:
    """The path, or else the nearest of its parents that exists."""
    folder = next(place for place in (path, *path.parents) if os.access(place, os.F_OK))
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise CraftError(f"Cannot write to {path}: {folder} is not a writable folder.")
    return folder


def link_or_copy(source: Path, target: Path) -> None:
    """A checkpoint is only ever replaced whole, so two names can share one file."""
    target.parent.mkdir(exist_ok=True)
    target.unlink(missing_ok=True)
    try:
        os.link(source, target)
    except OSError:  # A file system without hard links.
        shutil.copyfile(source, target.with_suffix(".partial")).replace(target)


def _without_secrets(file: Path) -> str:
    """A run of an earlier release may have written some."""
    text = read_text(file)
    if file.suffix == ".jsonl" and conceal(text) != text:
        return "".join(record_line(json.loads(line)) for line in text.splitlines())
    return conceal(text)


def _origin(entry: Mapping[str, Any], step: int) -> tuple[object, ...]:
    """Copies of a folder share an id, and may have gone on in different ways."""
    return entry.get("id"), step, concealed(entry.get("config", {}).get("run_dir"))


@dataclass
class RunFolder:
    """A run's folder, and the files in it."""

    path: Path
    """The folder that the run writes to."""
    choices: dict[str, str | None] = field(default_factory=dict)
    """The option taken in each config group."""
    resume_from: Path | None = None
    resumed: dict[str, Any] = field(default_factory=dict)
    """The `craft` entry of the checkpoint resumed from."""
    start_step: int = 0
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:12])

    def __post_init__(self) -> None:
        self.config: dict[str, Any] = {}
        self.identity: dict[str, Any] = {}
        self.overrides: Sequence[str] = ()
        self.awaits_seed = False
        """Whether a `seed_everything` between `craft.build` and `fit` still counts."""
        self.evaluation_changes: list[str] = []
        self.logger = MetricsCsv(on_end=self.close)
        self._lock: BaseFileLock | None = None
        self._begun = False

    @property
    def last_checkpoint(self) -> Path:
        """The path of the run's newest checkpoint. Give it as `ckpt_path` to resume, evaluate or export."""
        return last_checkpoint_in(self.path)

    @property
    def best_checkpoint(self) -> Path:
        """The path of the best evaluation's weights. Give it as `ckpt_path` to evaluate or export."""
        return self.last_checkpoint.with_name("best.ckpt")

    @property
    def metrics(self) -> Path:
        """The path of `metrics.csv`, which has one row for each step."""
        return self.path / "metrics.csv"

    def records(self, step: int) -> Path:
        return self.path / "rollouts" / f"step_{step:06d}.jsonl"

    def outcomes(self, step: int) -> Path:
        return self.path / "evaluations" / f"step_{step:06d}.json"

    @classmethod
    def choose(cls, config: DictConfig, choices: Mapping[str, str | None]) -> "RunFolder":
        """Writes nothing. It sets `run_dir` in the config, and the commits that a resumed run must keep."""
        settings = read_settings(config)
        run = cls(Path(), {group: choices.get(group) for group in GROUPS})
        # With a part of the id, as two runs may start in one second.
        fresh = Path(
            "runs", choices.get("experiment") or "run", f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{run.id[:4]}"
        )
        run.path = Path(settings.run_dir or fresh).expanduser().resolve()
        if path := named_checkpoint(settings.ckpt_path, settings.run_dir):
            run.resume(path, read_checkpoint(path), config)
            if settings.run_dir is None and path.parts[-2:] == run.last_checkpoint.parts[-2:]:
                run.path = path.parents[1]
        config.run_dir = str(run.path)
        hold_revisions(config, run.resumed.get("config", {}), resuming=True)
        return run

    def resume(self, path: Path, checkpoint: Mapping[str, Any], config: DictConfig) -> None:
        if not checkpoint.get("optimizer_states"):
            raise CraftError(f"{path} holds weights only, so training cannot resume from it.")
        entry, self.resume_from, self.start_step = checkpoint["craft"], path, checkpoint["global_step"]
        marks = learn_earlier_values(entry["config"], config)
        stored = {"config": {MARKS: marks} | entry["config"], "identity": entry["identity"]}
        self.resumed = entry | concealed(stored)

    def check_free(self) -> None:
        """A run continues in place only from its own newest checkpoint."""
        if self.last_checkpoint.exists() and not self._begun:
            newest = read_checkpoint(self.last_checkpoint)
            if _origin(newest["craft"], newest["global_step"]) != _origin(self.resumed, self.start_step):
                raise CraftError(
                    f"{self.path} already holds a run, at step {newest['global_step']}. "
                    f"Add ckpt_path={self.last_checkpoint} to continue it, or choose another run_dir."
                )
            self.id = self.resumed["id"]

    def describe(self, config: dict[str, Any], identity: dict[str, Any]) -> None:
        self.config, self.identity = concealed(config | {"choices": self.choices}), concealed(identity)
        if names := set(REFERENCE.findall(str(self.config))) - set(REFERENCE.findall(str(config))):
            self.config[SECRETS] = sorted(names)

    def check_resume(self) -> None:
        """Refuses a resume that would not be the same run, and names what else has changed."""
        config, identity = nameless(self.config), nameless(self.identity)
        if not self.resumed:
            return
        if changed := differences(upgraded_identity(nameless(self.resumed["identity"]), identity), identity):
            raise CraftError(
                f"Cannot resume from {self.resume_from}: {'; '.join(changed)}. Resume without "
                "that change, or start anew from its weights with `craft export` and model.path."
            )
        stored = upgraded_config(nameless(self.resumed["config"]))
        for change in differences(stored, config):
            if not change.startswith(_FREE_TO_CHANGE):
                log.warning("Since the checkpoint: %s.", change)
        for variable, mark in config.get(MARKS, {}).items():
            if stored[MARKS].get(variable, mark) != mark:
                log.warning("Since the checkpoint: the variable %s has changed.", variable)

    def changes_in_evaluation(self, tasks: Sequence[Task]) -> list[str]:
        last = max(self.resumed.get("evaluations") or [0])
        outcomes = RunFolder(self._resumed_folder() or self.path).outcomes(last)
        return changes_since(self.resumed, self.config, tasks, outcomes) if self.resumed else []

    def check_steps(self) -> None:
        if (steps := self.config["steps"]) < self.start_step:
            raise CraftError(f"{self.resume_from} is at step {self.start_step}, past steps={steps}.")

    def lock(self) -> None:
        """On the first rank only."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = FileLock(self.path / ".lock")
            self._lock.acquire(timeout=0)
        except Timeout as error:
            raise CraftError(f"Another process is training in {self.path}.") from error
        except OSError as error:
            raise CraftError(f"Cannot write to run_dir={self.path}: {error.strerror}") from error

    @property
    def is_ours(self) -> bool:
        """Whether this process is training, and is the one that writes here."""
        return self._lock is not None and self._lock.is_locked

    def begin(self, step: int, findings: Sequence[Finding]) -> None:
        """Every rank calls it. It leaves the folder holding just what led up to `step`."""
        self.check_free()
        begun, self._begun, self.start_step = self._begun, True, step
        if not self.is_ours:
            return
        if step and not begun:
            log.info("Resuming from %s, after step %d.", self.resume_from, step)
        earlier = self._resumed_folder()
        if not (begun or self.last_checkpoint.exists() or earlier == self.path):
            self.set_aside(*(self.path / name for name in _LOGS), *self._kept_after(-1), self.best_checkpoint)
            if earlier is not None:
                self._inherit(RunFolder(earlier))
        self.set_aside(*self._kept_after(step))
        if (
            begun
            and self.last_checkpoint.exists()
            and read_checkpoint(self.last_checkpoint)["global_step"] > step
        ):
            self.set_aside(self.last_checkpoint)
        self.logger.open(self.metrics, step)
        if self.evaluation_changes:
            self._retire_evaluations(step)
        for newest in (self.records(step), self.outcomes(step)):
            for file in newest.parent.glob(f"step_*{newest.suffix}"):
                if file.name > newest.name:
                    file.unlink()
        write_findings(self.path, findings)
        write_text(self.path / "config.yaml", yaml.safe_dump(self.config, sort_keys=False))

    def close(self) -> None:
        if self._lock is not None:
            self._lock.release()

    def _resumed_folder(self) -> Path | None:
        """A user's own Trainer may have put the checkpoint anywhere."""
        if self.resume_from is None:
            return None
        around = self.resume_from.parents[1]
        if around == self.path or (
            self.resume_from.parent.name == "checkpoints" and (around / "config.yaml").exists()
        ):
            return around
        return self.path if self.resumed["config"].get("run_dir") == str(self.path) else None

    def _kept_after(self, step: int) -> list[Path]:
        kept = self.last_checkpoint.parent.glob("step_[0-9][0-9][0-9][0-9][0-9][0-9].ckpt")
        return [path for path in kept if step < 0 or path.name > kept_name(step)]

    def set_aside(self, *paths: Path) -> None:
        """What another run, or another branch of this one, has left here is not ours to overwrite."""
        names = [path.relative_to(self.path) for path in paths if path.exists()]
        folders = (self.path / f"earlier_{self.id}{f'_{number}' * bool(number)}" for number in count())
        aside = next(folder for folder in folders if not any((folder / name).exists() for name in names))
        for name in names:
            (aside / name).parent.mkdir(parents=True, exist_ok=True)
            (self.path / name).rename(aside / name)
        if names:
            log.info("Moved to %s: %s.", aside, ", ".join(map(str, names)))

    def _retire_evaluations(self, step: int) -> None:
        log.warning(
            "The evaluation has changed since the checkpoint: %s. The figures so far are not compared with "
            "later ones, and stay in metrics.csv under %s.",
            "; ".join(self.evaluation_changes),
            retired_name("val/", step),
        )
        self.logger.rename(partial(retired_name, step=step))
        self.set_aside(self.outcomes(step).parent)
        self.evaluation_changes = []

    def _inherit(self, earlier: "RunFolder") -> None:
        steps = range(self.start_step + 1)
        for source in (earlier.metrics, *map(earlier.records, steps), *map(earlier.outcomes, steps)):
            if source.exists():
                write_text(self.path / source.relative_to(earlier.path), _without_secrets(source))

    @property
    def inherited_best(self) -> Path | None:
        """That of the folder which this run branches from."""
        earlier = self._resumed_folder()
        return RunFolder(earlier).best_checkpoint if earlier and earlier != self.path else None

    def checkpoint_entry(self) -> dict[str, Any]:
        return {"version": VERSION, "id": self.id, "config": self.config, "identity": self.identity}
