"""Supervised fine-tuning on a column's replies, or on an environment's expert."""

from craft.methods.base import Method
from craft.methods.parts import Collection, Script
from craft.methods.settings import checked
from craft.methods.tokens import Coefficients, Term, Tokens


@checked
class Sft(Method):
    column: str = "privileged_context"
    only_successes: bool = False

    @property
    def collection(self) -> Collection:
        return Collection(plays=False, script=Script(self.column, self.only_successes))

    def terms(self, tokens: Tokens, coefficients: Coefficients) -> dict[str, Term]:
        """Imitation is all of its loss."""
        return {"policy/entropy": Term(0.0, tokens.entropy.detach())}
