"""GRPO plus a divergence to the teacher's next-token distribution."""

from dataclasses import replace

from craft.methods.base import Needs
from craft.methods.grpo import Grpo, required
from craft.methods.settings import Count, NonNegative, checked
from craft.methods.tokens import Coefficients, Term, Tokens
from craft.objectives.divergence import DIVERGENCES, Divergence


@checked
class Distill(Grpo):
    weight: NonNegative = 8.0
    divergence: Divergence = "forward"
    top_k: Count = 32

    @property
    def needs_teacher(self) -> bool:
        return True

    @property
    def needs(self) -> Needs:
        return replace(super().needs, top_k=self.top_k)

    def fixed_coefficients(self) -> tuple[float, float]:
        return self.weight, self.kl_weight

    def terms(self, tokens: Tokens, coefficients: Coefficients) -> dict[str, Term]:
        student, teacher = (required(b, "needs") for b in (tokens.buckets, tokens.teacher_buckets))
        values = required(tokens.trust, "needs_teacher") * DIVERGENCES[self.divergence](student, teacher)
        return super().terms(tokens, coefficients) | {"loss/distill": Term(coefficients.lam, values)}
