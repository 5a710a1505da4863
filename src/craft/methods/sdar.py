"""SDAR: distillation behind a gate that opens where the teacher prefers the token."""

from craft.methods.grpo import Grpo, required, where_hinted
from craft.methods.settings import NonNegative, checked
from craft.methods.tokens import Coefficients, Term, Tokens
from craft.objectives.distillation import gated_distillation


@checked
class SdarSettings:
    weight: NonNegative = 0.01
    sharpness: NonNegative = 5.0

    def terms(self, tokens: Tokens, coefficients: Coefficients) -> dict[str, Term]:
        teacher = required(tokens.teacher, "needs_teacher")
        values = where_hinted(gated_distillation(tokens.logp, teacher, self.sharpness), tokens.trust)
        return {"loss/sdar": Term(coefficients.lam, values)}


@checked
class Sdar(Grpo):
    sdar: SdarSettings = SdarSettings()

    @property
    def needs_teacher(self) -> bool:
        return True

    def fixed_coefficients(self) -> tuple[float, float]:
        return self.sdar.weight, self.kl_weight

    def terms(self, tokens: Tokens, coefficients: Coefficients) -> dict[str, Term]:
        return super().terms(tokens, coefficients) | self.sdar.terms(tokens, coefficients)
