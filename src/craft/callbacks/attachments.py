"""The callbacks and loggers that a run adds to its Trainer: the config's, and those that every run has."""

import os
import sys
import uuid
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ModelCheckpoint, Timer
from lightning.pytorch.loggers import Logger, WandbLogger

from craft.callbacks.checkpoints import Checkpoints
from craft.callbacks.controller import PhaseController
from craft.callbacks.findings import Findings
from craft.callbacks.guard import Guard
from craft.callbacks.lifecycle import Lifecycle
from craft.callbacks.outcomes import TaskOutcomes
from craft.callbacks.progress import Progress
from craft.callbacks.signals import StopOnSignal
from craft.callbacks.timing import CallbackTiming, check_interval
from craft.config.composing import instantiate_all
from craft.config.settings import Node, Settings
from craft.errors import CraftError
from craft.files.secrets import conceal
from craft.learning.trainer_settings import adopt
from craft.lit_module import CraftModule
from craft.runs.folder import RunFolder, kept_name, writable_around


def _named(callbacks: Sequence[Callback]) -> dict[str, Callback]:
    return {f"{type(callback).__name__}{number}": callback for number, callback in enumerate(callbacks, 1)}


class Attachments:
    """It is built, and so checked, before the experiment, which may download for minutes."""

    def __init__(self, settings: Settings, run: RunFolder, given: Sequence[Callback] = ()) -> None:
        self._run, self.findings = run, Findings()
        self._controller: PhaseController | None = None
        self._mark = uuid.uuid4().hex
        self.callbacks = named = instantiate_all("callbacks", settings.callbacks, Callback) | _named(given)
        nodes = {name: node and _with_run_id(node, run) for name, node in settings.logger.items()}
        self.loggers = list(instantiate_all("logger", nodes, Logger).values())  # type: ignore[type-abstract]
        self._claim(named)
        own = [callback for callback in named.values() if isinstance(callback, Checkpoints)]
        keys = Counter(
            c.state_key for c in named.values() if isinstance(c, ModelCheckpoint | EarlyStopping | Timer)
        )
        for name, callback in named.items():
            if keys[callback.state_key] > 1:
                twins = " and ".join(
                    f"callbacks.{n}" for n in named if named[n].state_key == callback.state_key
                )
                raise CraftError(f"Lightning cannot tell the states of {twins} apart. Keep one of them.")
            if isinstance(callback, Timer) and settings.trainer.max_time:
                raise CraftError(
                    f"Lightning would ignore trainer.max_time beside callbacks.{name}. Keep one."
                )
            if isinstance(callback, ModelCheckpoint):
                check_interval(name, callback)
                _place(name, callback, run, own)

    def _claim(self, named: dict[str, Callback]) -> None:
        """These keep their best scores, files and clocks, which must not pass from run to run."""
        for callback in named.values():
            remembers = isinstance(callback, ModelCheckpoint | EarlyStopping | Timer)
            if remembers and vars(callback).setdefault("craft_run", self._mark) != self._mark:
                raise CraftError(f"This {type(callback).__name__} has served another run. Make a new one.")

    def meet(self, module: CraftModule) -> None:
        """Before each fit and validate."""
        is_new = self._run.logger not in module.trainer.loggers
        module.engine.player.experiment = adopt(module.trainer, module.experiment, is_new)
        if self._controller is None and (law := module.experiment.method.control_law):
            self._controller = PhaseController(law)
        if is_new:
            self._attach(module.trainer)
        for callback in module.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, CallbackTiming):
                callback.take_hooks()

    def _attach(self, trainer: Trainer) -> None:
        """Checkpoints and the progress bar are the Trainer's own affair, so they are not added."""
        given: list[Callback] = trainer.callbacks  # type: ignore[attr-defined]
        if any(isinstance(callback, CallbackTiming) for callback in given):
            raise CraftError(
                "This Trainer has run another module, and keeps its callbacks. Make a new Trainer."
            )
        ours = {type(callback) for callback in given if type(callback).__module__.startswith("craft.")}
        named = {
            name: callback
            for name, callback in self.callbacks.items()
            if callback in given
            or not (isinstance(callback, Checkpoints | Progress) or type(callback) in ours)
        }
        named |= _named([callback for callback in given if callback not in named.values()])
        self._claim(named)
        # The run's own checkpoint comes last, to hold the others' states.
        own = [callback for callback in named.values() if isinstance(callback, Checkpoints)]
        if any(_saves_as(callback, self._run.best_checkpoint) for callback in named.values()):
            for checkpoints in own:
                checkpoints.keep_best = False
        others = [callback for callback in named.values() if callback not in own]
        others.sort(key=lambda callback: isinstance(callback, Checkpoint))
        always = [Guard(), Lifecycle(self.findings), StopOnSignal(), TaskOutcomes(), self.findings]
        always += filter(None, [self._controller])
        trainer.callbacks = [*always, *others, CallbackTiming(named, own), *own]  # type: ignore[attr-defined]
        self._run.logger.save_dir = trainer.default_root_dir
        trainer.loggers = [*trainer.loggers, self._run.logger, *self.loggers]
        _end_earlier_wandb_run(self._run)
        _start_wandb(trainer)


def _saves_as(callback: Callback, path: Path) -> bool:
    """A user's own ModelCheckpoint may have taken the name."""
    if not isinstance(callback, ModelCheckpoint) or callback.filename != path.stem:
        return False
    return Path(callback.dirpath or "").resolve() == path.parent


def _start_wandb(trainer: Trainer) -> None:
    """It records the command line as it starts, so it is started here if that holds a secret."""
    command, shown = sys.argv, [conceal(word) for word in sys.argv]
    if shown == command:
        return
    sys.argv = shown
    try:
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger):
                _ = logger.experiment
    finally:
        sys.argv = command


def _with_run_id(node: Node, run: RunFolder) -> Node:
    """So that a resume goes on in the same wandb run."""
    chosen = node.get("id") or node.get("version") or os.environ.get("WANDB_RUN_ID")
    return node | {"id": run.id} if str(node.get("_target_")).endswith("WandbLogger") and not chosen else node


def _end_earlier_wandb_run(run: RunFolder) -> None:
    """Lightning logs into whichever is open. One that a user has opened holds no config of ours yet."""
    open_run = getattr(sys.modules.get("wandb"), "run", None)
    if open_run and "choices" in open_run.config and open_run.id != run.id:
        open_run.finish()


def _place(name: str, callback: ModelCheckpoint, run: RunFolder, own: Sequence[Checkpoints]) -> None:
    """Its files must not take the names of the run's."""
    if "://" in str(callback.dirpath):
        raise CraftError(
            f"callbacks.{name}.dirpath={callback.dirpath}: checkpoints go to local folders only."
        )
    run_folder = run.last_checkpoint.parent.resolve()
    folder = Path(callback.dirpath or run_folder)
    callback.dirpath = str(folder)
    writable_around(folder)

    reserved = [run.last_checkpoint.name] if own or callback.save_weights_only else []
    reserved += [kept_name(1)] * any(checkpoints.keep_every for checkpoints in own)
    try:
        first = Path(callback.format_checkpoint_name({"step": torch.tensor(1)})).resolve()
    except (ValueError, KeyError, IndexError, TypeError) as error:
        raise CraftError(f"callbacks.{name}.filename={callback.filename} is no template: {error}.") from error
    if any(str(first).lower() == str(run_folder / taken).lower() for taken in reserved):
        raise CraftError(
            f"callbacks.{name}.filename={callback.filename} would write over the run's own {first.name}, "
            "which it resumes from. Choose another filename or dirpath."
        )
    if folder == run_folder and run.last_checkpoint.name in reserved:
        callback.CHECKPOINT_NAME_LAST = f"last-{name}"
