"""Training methods. Each is a short file here and a YAML in `configs/method`."""

from craft.methods.base import ControlLaw, Method, Needs
from craft.methods.grpo import Grpo
from craft.methods.parts import Collection, Hinting, Replay, Script
from craft.methods.settings import checked
from craft.methods.tokens import Coefficients, ScoredGroup, Term, Tokens

__all__ = [
    "Coefficients",
    "Collection",
    "ControlLaw",
    "Grpo",
    "Hinting",
    "Method",
    "Needs",
    "Replay",
    "ScoredGroup",
    "Script",
    "Term",
    "Tokens",
    "checked",
]
