"""Writes report.html when training ends."""

from lightning import Callback, LightningModule, Trainer

from craft.report import write_report
from craft.state import RunState


class Report(Callback):
    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            write_report(RunState.of(pl_module).folder.path)
