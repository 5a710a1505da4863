from craft.methods import Grpo, Term, checked


@checked  # The fields become config keys. Unknown keys and wrong types are refused.
class Nudge(Grpo):
    """GRPO, and a push on the tokens that the teacher finds likelier than the student did."""

    weight: float = 0.01

    @property
    def needs_teacher(self):
        return True

    def terms(self, tokens, coefficients):
        """The parts of the loss, by name. Each has a weight, and one value for each token of the replies."""
        preferred = tokens.teacher > tokens.old
        nudge = Term(self.weight, -tokens.logp * preferred)
        return super().terms(tokens, coefficients) | {"loss/nudge": nudge}
