"""Training methods. Each is a short file here and a YAML in `configs/method`."""

from craft.methods.base import Coefficients, ControlLaw, Method, ScoredGroup, Term, Tokens
from craft.methods.grpo import Grpo
from craft.methods.settings import checked

__all__ = ["Coefficients", "ControlLaw", "Grpo", "Method", "ScoredGroup", "Term", "Tokens", "checked"]
