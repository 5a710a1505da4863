"""Writes how each task of an evaluation went to `evaluations/`, for `craft compare`."""

from lightning import Callback, Trainer

from craft.datamodules.player import Rollouts
from craft.episode import Episode
from craft.learning.metrics import by_task
from craft.lit_module import CraftModule
from craft.report.outcomes import write_outcomes


class TaskOutcomes(Callback):
    def on_validation_start(self, trainer: Trainer, pl_module: CraftModule) -> None:
        self._played: dict[str, list[list[Episode]]] = {}

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: CraftModule,
        outputs: object,
        batch: Rollouts,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if pl_module.run.is_ours:
            self._played["val_with_skills" if batch.with_skills else "val"] = by_task(batch.episodes)

    def on_validation_end(self, trainer: Trainer, pl_module: CraftModule) -> None:
        if self._played:
            write_outcomes(pl_module.run.outcomes(pl_module.step), self._played)
