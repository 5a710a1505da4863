"""Pillar 2: moves lambda and mu in opposite directions along the moving average of rho."""

from lightning import Callback, LightningModule, Trainer

from craft.datamodules.player import Rollouts
from craft.methods import ControlLaw


class PhaseController(Callback):
    def __init__(self, law: ControlLaw) -> None:
        self.law = law
        self.ema = law.initial_ema

    def coefficients(self) -> tuple[float, float]:
        """Lambda and mu for the next step."""
        return self.law.coefficients(self.ema)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: object, batch: Rollouts, batch_idx: int
    ) -> None:
        if "credit/rho" in batch.metrics:
            self.ema = self.law.update(self.ema, batch.metrics["credit/rho"], trainer.global_step)
        pl_module.log("controller/rho_ema", self.ema, batch_size=1)

    def state_dict(self) -> dict[str, float]:
        return {"ema": self.ema}

    def load_state_dict(self, state_dict: dict[str, float]) -> None:
        self.ema = state_dict["ema"]
