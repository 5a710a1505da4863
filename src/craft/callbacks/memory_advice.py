"""Adds the phase and its remedies to an error that says that memory ran out."""

from typing import TYPE_CHECKING

from lightning import Callback, Trainer

from craft.cluster.faults import lacking
from craft.planning.remedies import PHASES, remedies

if TYPE_CHECKING:
    from craft.lit_module import CraftModule


class AdviseOnMemory(Callback):
    def on_exception(self, trainer: Trainer, pl_module: "CraftModule", exception: BaseException) -> None:
        if not (pl_module.status.phase and (lack := lacking(exception))):
            return
        run, phase = pl_module.experiment, PHASES.get(pl_module.status.phase, pl_module.status.phase)
        short = {lack} if run.hardware.on_gpu and lack != "GPU" else {phase}
        advice = remedies(run.settings, run.hardware, run.sampler, pl_module.scorer.plan, short)
        exception.add_note(f"Memory ran out in the {phase} phase. Try {', '.join(advice)}.")
