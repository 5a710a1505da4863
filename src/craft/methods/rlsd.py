"""RLSD: the teacher rescales each token's advantage, less and less as training goes on."""

from dataclasses import replace

from craft.methods.grpo import Grpo, required
from craft.methods.settings import Count, OpenShare, Share, checked
from craft.methods.tokens import Coefficients, Term, Tokens
from craft.objectives.advantage import rlsd_advantages


@checked
class RlsdSettings:
    mix: Share = 0.5
    decay_steps: Count = 100
    clip: OpenShare = 0.2


@checked
class Rlsd(Grpo):
    rlsd: RlsdSettings = RlsdSettings()

    @property
    def needs_teacher(self) -> bool:
        return True

    def terms(self, tokens: Tokens, coefficients: Coefficients) -> dict[str, Term]:
        mix = self.rlsd.mix * max(0.0, 1 - coefficients.step / self.rlsd.decay_steps)
        gap = required(tokens.teacher, "needs_teacher") - tokens.old
        advantage = rlsd_advantages(tokens.advantage, gap, mix, self.rlsd.clip)
        return super().terms(replace(tokens, advantage=advantage), coefficients)
