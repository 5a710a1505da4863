"""The configured callbacks, checked and put in order, with those that every run has."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import torch
from lightning import Callback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, Timer

from craft.callbacks.checkpoints import Checkpoints, kept_name
from craft.callbacks.conductor import Conductor
from craft.callbacks.outcomes import TaskOutcomes
from craft.config.settings import Settings
from craft.errors import CraftError
from craft.runs.folder import RunFolder


def arrange(chosen: Sequence[Callback], settings: Settings, run: RunFolder) -> list[Callback]:
    """`chosen` is `settings.callbacks`, built. The run's checkpoint comes last, to hold their states."""
    names = [name for name, node in settings.callbacks.items() if node is not None]
    named = dict(zip(names, chosen, strict=True))
    own = [callback for callback in chosen if isinstance(callback, Checkpoints)]
    keys = Counter(c.state_key for c in chosen if isinstance(c, ModelCheckpoint | EarlyStopping | Timer))
    for name, callback in named.items():
        if keys[callback.state_key] > 1:
            twins = " and ".join(f"callbacks.{n}" for n in names if named[n].state_key == callback.state_key)
            raise CraftError(f"Lightning cannot tell the states of {twins} apart. Keep one of them.")
        if isinstance(callback, Timer) and settings.trainer.max_time:
            raise CraftError(f"Lightning would ignore trainer.max_time beside callbacks.{name}. Keep one.")
        if isinstance(callback, ModelCheckpoint):
            _place(name, callback, run, own)
    others = [callback for callback in chosen if callback not in own]
    return [TaskOutcomes(), *others, Conductor(named, own), *own]


def _place(name: str, callback: ModelCheckpoint, run: RunFolder, own: Sequence[Checkpoints]) -> None:
    """Its files must not take the names of the run's."""
    if "://" in str(callback.dirpath):
        raise CraftError(
            f"callbacks.{name}.dirpath={callback.dirpath}: checkpoints go to local folders only."
        )
    run_folder = run.last_checkpoint.parent.resolve()
    folder = Path(callback.dirpath or run_folder)
    callback.dirpath = str(folder)
    nearest = next(path for path in (folder, *folder.parents) if os.access(path, os.F_OK))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise CraftError(f"callbacks.{name} cannot save in {folder}: {nearest} is not a writable folder.")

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
