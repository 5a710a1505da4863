"""Pillar 2: moves lambda and mu in opposite directions along the moving average of rho."""

from typing import Any

from lightning import Callback, Trainer

from craft.datamodules.rollouts import Rollouts
from craft.methods import ControlLaw


class PhaseController(Callback):
    def __init__(self, law: ControlLaw) -> None:
        self.law = law
        self.ema = law.initial_ema

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Rollouts, batch_idx: int) -> None:
        pl_module.lam, pl_module.mu = self.law.coefficients(self.ema)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Rollouts, batch_idx: int
    ) -> None:
        if "credit/rho" in batch.metrics:
            self.ema = self.law.update(self.ema, batch.metrics["credit/rho"], pl_module.completed_steps)
        pl_module.log("controller/rho_ema", self.ema, batch_size=1)

    def state_dict(self) -> dict[str, Any]:
        return {"ema": self.ema}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.ema = state_dict["ema"]
