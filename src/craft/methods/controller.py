"""Pillar 2's settings and control law, for CRAFT and Adaptive-CRINGE alike."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from craft.methods.settings import NonNegative, OpenShare, checked
from craft.objectives.controller import lambda_law, moving_average, mu_law, recentre


@checked
class Controller:
    rho_target: OpenShare = 0.5
    lambda_min: NonNegative = 0.005
    lambda_max: NonNegative = 0.02
    mu_min: NonNegative = 0.005
    mu_max: NonNegative = 0.02
    ema_decay: Annotated[float, Field(ge=0, lt=1, strict=True)] = 0.95
    warmup_steps: Annotated[int, Field(ge=0, strict=True)] = 10

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.lambda_min > self.lambda_max:
            raise ValueError(f"lambda_min ({self.lambda_min}) is above lambda_max ({self.lambda_max})")
        if self.mu_min > self.mu_max:
            raise ValueError(f"mu_min ({self.mu_min}) is above mu_max ({self.mu_max})")
        return self

    @property
    def initial_ema(self) -> float:
        return self.rho_target

    def update(self, ema: float, rho: float, step: int) -> float:
        return moving_average(ema, rho, self.ema_decay) if step > self.warmup_steps else ema

    def coefficients(self, ema: float) -> tuple[float, float]:
        phase = recentre(ema, self.rho_target)
        return lambda_law(phase, self.lambda_min, self.lambda_max), mu_law(phase, self.mu_min, self.mu_max)
