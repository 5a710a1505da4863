"""Skill-SD: an importance-weighted KL penalty towards the teacher."""

from craft.methods.grpo import Grpo, required, where_hinted
from craft.methods.settings import NonNegative, checked
from craft.methods.tokens import Coefficients, Term, Tokens
from craft.objectives.distillation import importance_weighted_k3


@checked
class SkillSdSettings:
    weight: NonNegative = 0.001


@checked
class SkillSd(Grpo):
    skill_sd: SkillSdSettings = SkillSdSettings()

    @property
    def needs_teacher(self) -> bool:
        return True

    def fixed_coefficients(self) -> tuple[float, float]:
        return self.skill_sd.weight, self.kl_weight

    def terms(self, tokens: Tokens, coefficients: Coefficients) -> dict[str, Term]:
        values = importance_weighted_k3(tokens.logp, tokens.old, required(tokens.teacher, "needs_teacher"))
        return super().terms(tokens, coefficients) | {
            "loss/skill_sd": Term(coefficients.lam, where_hinted(values, tokens.trust))
        }
