"""Pillar 2: moves lambda and mu in opposite directions along the moving average of rho."""

from lightning import Callback, Trainer

from craft.lit_module import CraftModule, StepOutput
from craft.methods import ControlLaw


class PhaseController(Callback):
    def __init__(self, law: ControlLaw) -> None:
        self.law = law
        self.ema = law.initial_ema

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: CraftModule, batch: object, batch_idx: int
    ) -> None:
        pl_module.lam, pl_module.mu = self.law.coefficients(self.ema)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: CraftModule, outputs: StepOutput, batch: object, batch_idx: int
    ) -> None:
        if (rho := outputs["batch"].rho) is not None:
            self.ema = self.law.update(self.ema, rho, pl_module.step)
        pl_module.log("controller/rho_ema", self.ema, batch_size=1)

    def state_dict(self) -> dict[str, float]:
        return {"ema": self.ema}

    def load_state_dict(self, state_dict: dict[str, float]) -> None:
        self.ema = state_dict["ema"]
