"""A run's folder: where it is, whether this run may write there, and what a resume keeps of it."""

import logging
import shutil
import uuid
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from craft.config.released import began_in_first_release, upgraded_config, upgraded_identity
from craft.errors import CraftError
from craft.files.text import write_text
from craft.runs.checkpoint import VERSION, differences, read_checkpoint
from craft.runs.metrics_csv import read_rows, write_rows

log = logging.getLogger(__name__)

_FREE_TO_CHANGE = (
    "run_dir",
    "ckpt_path",
    "logger",
    "callbacks",
    "choices",
    "caveats",
    "prompt.next_template",
    "evaluation.headline",
)


@dataclass
class RunFolder:
    path: Path
    resume_from: Path | None = None
    resumed: dict[str, Any] = field(default_factory=dict)
    """The `craft` entry of the checkpoint resumed from."""
    start_step: int = 0
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:12])
    config: dict[str, Any] = field(default_factory=dict)
    identity: dict[str, Any] = field(default_factory=dict)

    @property
    def last_checkpoint(self) -> Path:
        return self.path / "checkpoints" / "last.ckpt"

    @property
    def metrics(self) -> Path:
        return self.path / "metrics.csv"

    def records(self, step: int) -> Path:
        return self.path / "rollouts" / f"step_{step:06d}.jsonl"

    def outcomes(self, step: int) -> Path:
        return self.path / "evaluations" / f"step_{step:06d}.json"

    @classmethod
    def choose(cls, run_dir: str | None, ckpt_path: str | None, name: str) -> "RunFolder":
        """Writes nothing. A run continues in place only from its own newest checkpoint."""
        fresh = Path("runs", name, f"{datetime.now():%Y-%m-%d_%H-%M-%S}")
        run = cls(Path(run_dir or fresh).expanduser().resolve())
        if ckpt_path == "last":
            if run_dir is None:
                raise CraftError("ckpt_path=last needs run_dir, to know whose last checkpoint is meant.")
            ckpt_path = str(run.last_checkpoint) if run.last_checkpoint.exists() else None
        if ckpt_path is not None:
            run.resume_from = Path(ckpt_path).expanduser().resolve()
            checkpoint = read_checkpoint(run.resume_from)
            if "optimizer_states" not in checkpoint:
                raise CraftError(f"{ckpt_path} holds weights only, so training cannot resume from it.")
            run.resumed, run.start_step = checkpoint["craft"], checkpoint["global_step"]
            if run_dir is None and run.resume_from.parts[-2:] == run.last_checkpoint.parts[-2:]:
                run.path = run.resume_from.parents[1]
        if run.last_checkpoint.exists():
            newest = read_checkpoint(run.last_checkpoint)
            if (newest["craft"]["id"], newest["global_step"]) != (run.resumed.get("id"), run.start_step):
                raise CraftError(
                    f"{run.path} already holds a run, at step {newest['global_step']}. "
                    "Add ckpt_path=last to continue it, or choose another run_dir."
                )
            run.id = run.resumed["id"]
        return run

    def describe(self, config: dict[str, Any], identity: dict[str, Any]) -> None:
        """Refuses a resume that would not be the same run, and names what else has changed."""
        self.config, self.identity = config, identity
        if not self.resumed:
            return
        if changed := differences(upgraded_identity(self.resumed["identity"], identity), identity):
            raise CraftError(
                f"Cannot resume from {self.resume_from}: {'; '.join(changed)}. Give the overrides that "
                "the run began with, or start anew from its weights with `craft export` and model.path."
            )
        if config["steps"] < self.start_step:
            raise CraftError(
                f"{self.resume_from} is at step {self.start_step}, past steps={config['steps']}."
            )
        for change in differences(upgraded_config(self.resumed["config"]), config):
            if not change.startswith(_FREE_TO_CHANGE):
                log.warning("Since the checkpoint: %s.", change)

    def open(self) -> None:
        """On the first rank only. Leaves the folder holding just what led up to the starting step."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = FileLock(self.path / ".lock")
            self._lock.acquire(timeout=0)
        except Timeout as error:
            raise CraftError(f"Another process is training in {self.path}.") from error
        except OSError as error:
            raise CraftError(f"Cannot write to run_dir={self.path}: {error.strerror}") from error
        earlier = RunFolder(self.resume_from.parents[1]) if self.resume_from else None
        if not self.last_checkpoint.exists() and (earlier is None or earlier.path != self.path):
            self._set_aside()
            if earlier is not None and self.resume_from and self.resume_from.parent.name == "checkpoints":
                self._inherit(earlier)
        if self.metrics.exists():
            write_rows(
                self.metrics, {s: row for s, row in read_rows(self.metrics).items() if s <= self.start_step}
            )
        for newest in (self.records(self.start_step), self.outcomes(self.start_step)):
            for file in newest.parent.glob(f"step_*{newest.suffix}"):
                if file.name > newest.name:
                    file.unlink()
        write_text(self.path / "config.yaml", yaml.safe_dump(self.config, sort_keys=False))

    def close(self) -> None:
        if hasattr(self, "_lock"):
            self._lock.release()

    def _set_aside(self) -> None:
        """What a run without a checkpoint left here cannot be continued, but it is not ours to delete."""
        aside = self.path / f"earlier_{self.id}"
        for name in ("metrics.csv", "rollouts", "evaluations", "config.yaml"):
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
