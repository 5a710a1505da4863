"""Writes how each task of an evaluation went to `evaluations/`, for `craft compare`."""

from lightning import Callback, LightningModule, Trainer

from craft.datamodules.rollouts import Rollouts
from craft.episode import Episode
from craft.report.outcomes import write_outcomes
from craft.state import RunState


class TaskOutcomes(Callback):
    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._played: dict[str, list[Episode]] = {}

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: object,
        batch: Rollouts,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._played["val_with_skills" if batch.with_skills else "val"] = batch.episodes

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            state = RunState.of(pl_module)
            write_outcomes(state.folder.outcomes(state.step), self._played)
        self._played = {}
