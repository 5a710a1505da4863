"""A run's folder: where it is, whether this run may write there, and what a resume keeps of it."""

import logging
import shutil
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import yaml
from filelock import BaseFileLock, FileLock, Timeout
from omegaconf import DictConfig

from craft.config import read_settings
from craft.config.composing import GROUPS
from craft.config.released import began_in_first_release, hold_settings, upgraded_config, upgraded_identity
from craft.config.revisions import hold_revisions
from craft.errors import CraftError
from craft.files.text import write_text
from craft.findings import Finding, write_findings
from craft.runs.checkpoint import VERSION, differences, read_checkpoint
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
)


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
        self.logger = MetricsCsv(on_end=self.close)
        self._lock: BaseFileLock | None = None
        self._begun = False

    @property
    def last_checkpoint(self) -> Path:
        """The path of the run's newest checkpoint. Give it as `ckpt_path` to resume, evaluate or export."""
        return self.path / "checkpoints" / "last.ckpt"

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
        """Writes nothing. It sets `run_dir` in the config, and the settings that an old run must keep."""
        settings = read_settings(config)
        run, ckpt_path = cls(Path(), {group: choices.get(group) for group in GROUPS}), settings.ckpt_path
        # With a part of the id, as two runs may start in one second.
        fresh = Path(
            "runs", choices.get("experiment") or "run", f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{run.id[:4]}"
        )
        run.path = Path(settings.run_dir or fresh).expanduser().resolve()
        if ckpt_path == "last":
            if settings.run_dir is None:
                raise CraftError("ckpt_path=last needs run_dir, to know whose last checkpoint is meant.")
            ckpt_path = str(run.last_checkpoint) if run.last_checkpoint.exists() else None
        if ckpt_path is not None:
            path = Path(ckpt_path).expanduser().resolve()
            run.resume(path, read_checkpoint(path))
            if settings.run_dir is None and path.parts[-2:] == run.last_checkpoint.parts[-2:]:
                run.path = path.parents[1]
        config.run_dir = str(run.path)
        hold_settings(config, run.resumed)
        hold_revisions(config, run.resumed.get("config", {}), resuming=True)
        return run

    def resume(self, path: Path, checkpoint: Mapping[str, Any]) -> None:
        if not checkpoint.get("optimizer_states"):
            raise CraftError(f"{path} holds weights only, so training cannot resume from it.")
        self.resume_from, self.resumed, self.start_step = path, checkpoint["craft"], checkpoint["global_step"]

    def check_free(self) -> None:
        """A run continues in place only from its own newest checkpoint."""
        if self.last_checkpoint.exists() and not self._begun:
            newest = read_checkpoint(self.last_checkpoint)
            if (newest["craft"]["id"], newest["global_step"]) != (self.resumed.get("id"), self.start_step):
                raise CraftError(
                    f"{self.path} already holds a run, at step {newest['global_step']}. "
                    f"Add ckpt_path={self.last_checkpoint} to continue it, or choose another run_dir."
                )
            self.id = self.resumed["id"]

    def describe(self, config: dict[str, Any], identity: dict[str, Any]) -> None:
        self.config, self.identity = config | {"choices": self.choices}, identity

    def check_resume(self) -> None:
        """Refuses a resume that would not be the same run, and names what else has changed."""
        config, identity = self.config, self.identity
        if not self.resumed:
            return
        if changed := differences(upgraded_identity(self.resumed["identity"], identity), identity):
            raise CraftError(
                f"Cannot resume from {self.resume_from}: {'; '.join(changed)}. Give the overrides that "
                "the run began with, or start anew from its weights with `craft export` and model.path."
            )
        for change in differences(upgraded_config(self.resumed["config"]), config):
            if not change.startswith(_FREE_TO_CHANGE):
                log.warning("Since the checkpoint: %s.", change)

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
            self._set_aside()
            if earlier is not None:
                self._inherit(RunFolder(earlier))
        self.logger.open(self.metrics, step)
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

    def _set_aside(self) -> None:
        """What a run without a checkpoint left here cannot be continued, but it is not ours to delete."""
        aside = self.path / f"earlier_{self.id}"
        for name in ("metrics.csv", "rollouts", "evaluations", "config.yaml", "warnings.json"):
            if (self.path / name).exists():
                aside.mkdir(exist_ok=True)
                (self.path / name).rename(aside / name)

    def _inherit(self, earlier: "RunFolder") -> None:
        steps = range(self.start_step + 1)
        for source in (earlier.metrics, *map(earlier.records, steps), *map(earlier.outcomes, steps)):
            if source.exists():
                copy = self.path / source.relative_to(earlier.path)
                copy.parent.mkdir(exist_ok=True)
                shutil.copyfile(source, copy)

    def checkpoint_entry(self) -> dict[str, Any]:
        entry = {"version": VERSION, "id": self.id, "config": self.config, "identity": self.identity}
        return entry | {"first_release": began_in_first_release(self.resumed)}
