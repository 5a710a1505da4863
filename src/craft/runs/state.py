"""How far a run has come. A checkpoint holds it beside the tensors."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class RunState:
    step: int = 0
    """How many steps are complete."""
    evaluated_step: int | None = None
    evaluations: dict[int, dict[str, float]] = field(default_factory=dict)
    skipped_in_a_row: int = 0
    method_memory: dict[str, Any] = field(default_factory=dict)
    """Each step replaces it, and none changes it."""
    callback_lr: float | None = None
    """The learning rate, once a callback has taken it over from the config."""
