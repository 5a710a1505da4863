"""Writes report.html when training ends."""

from typing import Any

from lightning import Callback, Trainer


class Report(Callback):
    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.is_global_zero:
            from craft.report import write_report

            write_report(pl_module.run.path)
