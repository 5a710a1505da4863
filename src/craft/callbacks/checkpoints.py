"""When `checkpoints/last.ckpt` is written."""

import os
import shutil
from typing import TYPE_CHECKING

from lightning import Trainer
from lightning.pytorch.callbacks import Checkpoint
from pydantic import NonNegativeInt, PositiveInt, validate_call

from craft.errors import RunStopped

if TYPE_CHECKING:
    from craft.lit_module import CraftModule


def kept_name(step: int) -> str:
    return f"step_{step:06d}.ckpt"


class Checkpoints(Checkpoint):
    """Writes the run's `checkpoints/last.ckpt` every `every` steps, at the end, and when the run is stopped.

    With `keep_every=N`, the checkpoint of every Nth step is also kept, under a name such as
    `step_000050.ckpt`. `craft.train` has this callback already. Give it to your own Trainer to save as the
    command does.

    Example:
        import lightning

        import craft

        module, data = craft.build("experiment=smoke", "method=grpo")
        lightning.Trainer(max_epochs=1, callbacks=[craft.callbacks.Checkpoints(every=10)]).fit(module, data)
    """

    @validate_call
    def __init__(self, every: PositiveInt = 5, keep_every: NonNegativeInt = 0) -> None:
        self.every = every
        self.keep_every = keep_every
        self.due = False
        """Set to have this step saved, whatever `every` says."""
        self._saved: tuple[int, int | None] | None = None

    def setup(self, trainer: Trainer, pl_module: "CraftModule", stage: str) -> None:
        self.due, self._saved = False, None

    def on_train_epoch_end(self, trainer: Trainer, pl_module: "CraftModule") -> None:
        step = pl_module.step
        keep = self.keep_every and step % self.keep_every == 0
        if keep or self.due or step % self.every == 0:
            self.save(trainer, pl_module)
        if keep and trainer.is_global_zero:
            last = pl_module.run.last_checkpoint
            kept = last.with_name(kept_name(step))
            kept.unlink(missing_ok=True)
            try:
                os.link(last, kept)
            except OSError:  # A file system without hard links.
                shutil.copyfile(last, kept.with_suffix(".partial")).replace(kept)

    def on_sanity_check_end(self, trainer: Trainer, pl_module: "CraftModule") -> None:
        if pl_module.step:  # The last job was stopped in this evaluation, before the step's end.
            self.due = True
            self.on_train_epoch_end(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: "CraftModule") -> None:
        self.save(trainer, pl_module)

    def on_exception(self, trainer: Trainer, pl_module: "CraftModule", exception: BaseException) -> None:
        if isinstance(exception, RunStopped):
            self.save(trainer, pl_module)
            path = pl_module.run.last_checkpoint
            exception.add_note(f"Step {pl_module.step} is saved. To go on, add ckpt_path={path}")

    def save(self, trainer: Trainer, pl_module: "CraftModule") -> None:
        """Writes `last.ckpt` now, unless this step is saved already. All ranks must call it."""
        if (pl_module.step, pl_module.evaluated_step) != self._saved:
            pl_module.status.report("checkpoint", 0, 1)
            trainer.save_checkpoint(pl_module.run.last_checkpoint, weights_only=False)
            self._saved = pl_module.step, pl_module.evaluated_step
        self.due = False
