"""Training methods. Each is a short file here and a YAML in `configs/method`."""

from craft.methods.base import Coefficients, ControlLaw, Method, ScoredGroup, Term, Tokens

__all__ = ["Coefficients", "ControlLaw", "Method", "ScoredGroup", "Term", "Tokens"]
