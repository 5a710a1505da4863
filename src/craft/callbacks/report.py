"""Writes report.html when training ends."""

from lightning import Callback, Trainer

from craft.lit_module import CraftModule
from craft.report import write_report


class Report(Callback):
    """Writes the run's `report.html` when training ends, as `craft report` does."""

    def on_fit_end(self, trainer: Trainer, pl_module: CraftModule) -> None:
        if trainer.is_global_zero:
            write_report(pl_module.run.path)
