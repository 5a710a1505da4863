"""Opens the run's folder as a fit begins, and says when Lightning is to evaluate."""

import math

from lightning import Callback, Trainer

from craft.callbacks.findings import Findings
from craft.errors import CraftError
from craft.experiment import with_settings
from craft.experiment.describing import describe
from craft.lit_module import CraftModule
from craft.runs.lightning_private import resume_loops


class Lifecycle(Callback):
    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    def setup(self, trainer: Trainer, pl_module: CraftModule, stage: str) -> None:
        run, player = pl_module.run, pl_module.engine.player
        if getattr(trainer.datamodule, "player", player) is not player:  # type: ignore[attr-defined]
            raise CraftError(
                "This DataModule was built with another module. Use the two that one craft.build returned."
            )
        if player.started and trainer.world_size != player.ranks.size:
            raise CraftError(
                "This module has run on another number of ranks. Build a new one, and resume it."
            )
        # Each rank has named the folder by its own clock.
        run.path, run.id = trainer.strategy.broadcast((run.path, run.id))
        if stage == "fit":
            player.experiment = with_settings(player.experiment, {"run_dir": str(run.path)})
            describe(run, player.experiment)
            if trainer.is_global_zero:
                run.lock()
        resume_loops(trainer, pl_module.step)

    def on_validation_start(self, trainer: Trainer, pl_module: CraftModule) -> None:
        pl_module.resumer.require_named_checkpoint(trainer)

    def on_fit_start(self, trainer: Trainer, pl_module: CraftModule) -> None:
        run, state = pl_module.run, pl_module.state
        pl_module.resumer.require_named_checkpoint(trainer)
        pl_module.resumer.require_optimiser()
        run.check_steps()
        run.begin(state.step, self._findings.found)
        for logger in trainer.loggers:
            logger.log_hyperparams(run.config)
        # Lightning's sanity check is the evaluation before training, or one that the last job left undone.
        due = trainer.should_stop or pl_module.experiment.settings.evaluates_after(state.step)
        trainer.num_sanity_val_steps = math.inf if due and state.evaluated_step != state.step else 0

    def on_train_epoch_start(self, trainer: Trainer, pl_module: CraftModule) -> None:
        step = pl_module.step + 1
        trainer.check_val_every_n_epoch = (
            1 if pl_module.experiment.settings.evaluates_after(step) else step + 1
        )
        pl_module.engine.player.seed_globals("global", step)

    def on_exception(self, trainer: Trainer, pl_module: CraftModule, exception: BaseException) -> None:
        pl_module.engine.advise_on_memory(exception)
