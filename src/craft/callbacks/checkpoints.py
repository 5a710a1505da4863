"""When `checkpoints/last.ckpt` is written."""

import os
import shutil

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from pydantic import NonNegativeInt, PositiveInt, validate_call

from craft.errors import RunStopped
from craft.state import RunState


def kept_name(step: int) -> str:
    return f"step_{step:06d}.ckpt"


class Checkpoints(Checkpoint):
    """Every `every` steps, at the end, and when a run is stopped. Every `keep_every`-th also stays."""

    @validate_call
    def __init__(self, every: PositiveInt = 5, keep_every: NonNegativeInt = 0) -> None:
        self.every = every
        self.keep_every = keep_every
        self.due = False
        """Set to have this step saved, whatever `every` says."""
        self._saved: tuple[int, int | None] | None = None

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        state = RunState.of(pl_module)
        step = state.step
        keep = self.keep_every and step % self.keep_every == 0
        if keep or self.due or step % self.every == 0:
            state.rest_sampler()  # An evaluation has left it awake, and gathering shards takes room.
            self.save(trainer, state)
        if keep and trainer.is_global_zero:
            last = state.folder.last_checkpoint
            kept = last.with_name(kept_name(step))
            kept.unlink(missing_ok=True)
            try:
                os.link(last, kept)
            except OSError:  # A file system without hard links.
                shutil.copyfile(last, kept.with_suffix(".partial")).replace(kept)

    def on_sanity_check_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if RunState.of(pl_module).step:  # The last job was stopped in this evaluation, before the step's end.
            self.due = True
            self.on_train_epoch_end(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.save(trainer, RunState.of(pl_module))

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if isinstance(exception, RunStopped):
            self.save(trainer, state := RunState.of(pl_module))
            path = state.folder.last_checkpoint
            exception.add_note(f"Step {state.step} is saved. To go on, add ckpt_path={path}")

    def save(self, trainer: Trainer, state: RunState) -> None:
        if (state.step, state.evaluated_step) != self._saved:
            state.status.report("checkpoint", 0, 1)
            trainer.save_checkpoint(state.folder.last_checkpoint, weights_only=False)
            self._saved = state.step, state.evaluated_step
        self.due = False
