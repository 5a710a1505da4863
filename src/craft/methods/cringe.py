"""Token-CRINGE and Adaptive-CRINGE. The paper gives no formula for them: this is our reading."""

from dataclasses import replace
from typing import ClassVar

from torch import Tensor

from craft.methods.base import ControlLaw, Needs
from craft.methods.controller import Controller
from craft.methods.grpo import Grpo, required
from craft.methods.settings import Count, NonNegative, Share, checked
from craft.methods.tokens import Coefficients, ScoredGroup, Term, Tokens
from craft.objectives.cti import describe_credit
from craft.objectives.distillation import cringe_loss, cringe_weight


@checked
class CringeSettings:
    sharpness: NonNegative = 5.0
    rivals: Count = 5
    gate_threshold: Share = 0.1


@checked
class TokenCringeSettings(CringeSettings):
    weight: NonNegative = 0.01


@checked
class AdaptiveCringeSettings(CringeSettings, Controller):
    pass


@checked
class _Cringe(Grpo):
    namespace: ClassVar[str]
    cringe: CringeSettings

    @property
    def needs_teacher(self) -> bool:
        return True

    @property
    def needs(self) -> Needs:
        return replace(super().needs, rivals=self.cringe.rivals)

    def credit(self, group: ScoredGroup) -> Tensor:
        return cringe_weight(required(group.teacher, "needs_teacher") - group.old, self.cringe.sharpness)

    def credit_metrics(self, credit: Tensor, advantage: Tensor) -> dict[str, float]:
        given = credit, advantage, self.cringe.gate_threshold
        return describe_credit(*given, "credit") | describe_credit(*given, self.namespace)

    def terms(self, tokens: Tokens, coefficients: Coefficients) -> dict[str, Term]:
        values = cringe_loss(tokens.logp, required(tokens.rival, "needs"), required(tokens.credit, "credit"))
        return super().terms(tokens, coefficients) | {
            "loss/cringe": Term(coefficients.lam, values),
            f"{self.namespace}/loss": Term(0.0, values.detach()),
        }


@checked
class TokenCringe(_Cringe):
    namespace: ClassVar[str] = "baseline/token_cringe"
    cringe: TokenCringeSettings = TokenCringeSettings()

    def fixed_coefficients(self) -> tuple[float, float]:
        return self.cringe.weight, self.kl_weight


@checked
class AdaptiveCringe(_Cringe):
    namespace: ClassVar[str] = "baseline/adaptive_cringe"
    cringe: AdaptiveCringeSettings = AdaptiveCringeSettings()

    @property
    def needs_reference(self) -> bool:
        return self.cringe.mu_max > 0

    @property
    def control_law(self) -> ControlLaw:
        return self.cringe
