"""Train language-model agents with GRPO, self-distillation and counterfactual token credit."""

import importlib
from types import ModuleType

from craft.api import build, train

__all__ = ["build", "train"]


def __getattr__(name: str) -> ModuleType:
    """The public packages are imported on first use, so that `import craft` is quick."""
    if name in ("callbacks", "envs", "errors", "methods"):
        return importlib.import_module(f"craft.{name}")
    raise AttributeError(f"module 'craft' has no attribute {name!r}")
