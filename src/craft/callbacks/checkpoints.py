"""When `last.ckpt`, `best.ckpt` and the kept checkpoints are written."""

import math
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import Checkpoint
from pydantic import NonNegativeInt, PositiveInt, validate_call

from craft.errors import CraftError, RunStopped
from craft.lit_module import CraftModule
from craft.report.headline import HEADLINES
from craft.runs.checkpoint import read_checkpoint
from craft.runs.folder import kept_name, link_or_copy


def _best_of_this_run(path: Path, module: CraftModule) -> dict[str, Any] | None:
    """The checkpoint, if it holds the weights of one of the module's own evaluations."""
    if not path.is_file():
        return None
    try:
        checkpoint = read_checkpoint(path)
    except CraftError:
        return None
    step = checkpoint["global_step"]
    figures = checkpoint["craft"].get("evaluations", {}).get(step)
    # As text, since a NaN equals nothing.
    return checkpoint if figures and repr(figures) == repr(module.state.evaluations.get(step)) else None


def _headline(module: CraftModule, step: int) -> float:
    figures = module.state.evaluations[step]
    value = figures[HEADLINES[module.experiment.settings.evaluation.headline].among(figures).metric]
    return -math.inf if math.isnan(value) else value


class Checkpoints(Checkpoint):
    """Writes the run's `checkpoints/last.ckpt` every `every` steps, at the end, and when the run is stopped.

    With `keep_every=N`, the checkpoint of every Nth step is also kept, under a name such as
    `step_000050.ckpt`. With `keep_best`, the weights of the best evaluation are kept as `best.ckpt`.
    `craft.train` has this callback already. Give it to your own Trainer to save as the command does.

    Example:
        import lightning

        import craft

        module, data = craft.build("experiment=smoke", "method=grpo")
        lightning.Trainer(max_epochs=1, callbacks=[craft.callbacks.Checkpoints(every=10)]).fit(module, data)
    """

    @validate_call
    def __init__(
        self, every: PositiveInt = 5, keep_every: NonNegativeInt = 0, keep_best: bool = True
    ) -> None:
        self.every = every
        self.keep_every = keep_every
        self.keep_best = keep_best
        self.best_step: int | None = None
        """The step whose weights `best.ckpt` holds."""
        self.due = False
        """Set to have this step saved, whatever `every` says."""
        self._has_looked = False
        self._saved: tuple[int, int | None] | None = None

    def setup(self, trainer: Trainer, pl_module: CraftModule, stage: str) -> None:
        self.due, self._saved, self._has_looked = False, None, False

    def on_train_start(self, trainer: Trainer, pl_module: CraftModule) -> None:
        self._save_if_best(trainer, pl_module)  # The evaluation before training, or the checkpoint's.

    def on_train_epoch_end(self, trainer: Trainer, pl_module: CraftModule) -> None:
        step = pl_module.step
        keep = self.keep_every and step % self.keep_every == 0
        if keep or self.due or step % self.every == 0:
            self.save(trainer, pl_module)
        if keep and trainer.is_global_zero:
            last = pl_module.run.last_checkpoint
            link_or_copy(last, last.with_name(kept_name(step)))
        self._save_if_best(trainer, pl_module)

    def _find_best(self, module: CraftModule) -> int | None:
        """Leaves `best.ckpt` holding weights of this run's own, or absent."""
        run = module.run
        if best := _best_of_this_run(run.best_checkpoint, module):
            return best["global_step"]
        run.set_aside(run.best_checkpoint)
        if (inherited := run.inherited_best) and (best := _best_of_this_run(inherited, module)):
            link_or_copy(inherited, run.best_checkpoint)
            return best["global_step"]
        return None

    def _save_if_best(self, trainer: Trainer, module: CraftModule) -> None:
        if not self.keep_best:
            return
        if not self._has_looked:
            found = self._find_best(module) if trainer.is_global_zero else None
            self.best_step, self._has_looked = trainer.strategy.broadcast(found), True
        step, best = module.step, self.best_step
        if step not in module.state.evaluations:
            return
        if trainer.strategy.broadcast(best is None or _headline(module, step) > _headline(module, best)):
            if step > module.run.start_step:  # Or a killed job would go on from before its best weights.
                self.save(trainer, module)
            module.status.report("checkpoint", 0, 1)
            trainer.save_checkpoint(module.run.best_checkpoint, weights_only=True)
            self.best_step = step

    def on_sanity_check_end(self, trainer: Trainer, pl_module: CraftModule) -> None:
        if pl_module.step:  # The last job was stopped in this evaluation, before the step's end.
            self.due = True
            self.on_train_epoch_end(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: CraftModule) -> None:
        self.save(trainer, pl_module)

    def on_exception(self, trainer: Trainer, pl_module: CraftModule, exception: BaseException) -> None:
        # Of an exit, the other ranks know nothing.
        exits = (
            isinstance(exception, SystemExit)
            and trainer.world_size == 1
            and not pl_module.engine.optimiser.half_applied
        )
        if isinstance(exception, RunStopped) or (exits and pl_module.step > pl_module.run.start_step):
            self.save(trainer, pl_module)
            path = pl_module.run.last_checkpoint
            exception.add_note(f"Step {pl_module.step} is saved. To go on, add ckpt_path={path}")

    def save(self, trainer: Trainer, pl_module: CraftModule) -> None:
        """Writes `last.ckpt` now, unless this step is saved already. All ranks must call it."""
        if (pl_module.step, pl_module.state.evaluated_step) != self._saved:
            pl_module.status.report("checkpoint", 0, 1)
            trainer.save_checkpoint(pl_module.run.last_checkpoint, weights_only=False)
            self._saved = pl_module.step, pl_module.state.evaluated_step
        self.due = False
