"""The parts of the check, in the order in which they run.

To add one, write a function that takes a `Job`, and list it here. It records figures with `job.record`, and
holds them to their bounds with `job.require`. A new kind of training needs only a row with its overrides.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

Machine = Mapping[str, Any]
"""What `machine.describe` has recorded."""


@dataclass(frozen=True)
class Part:
    name: str
    stages: Sequence[str]
    """Each is a `module.function`, and runs in a new process. A first dot stands for this package."""
    seconds: float
    """A guess for a large card. It shares out the time, and a part that takes far longer counts as hung."""
    overrides: Sequence[str] = ()
    layers: Literal["all", "few", "as time allows"] = "all"
    """With `as time allows`, `seconds` is for few layers."""
    needs: Callable[[Machine], str | None] = lambda _: None
    """Why a machine cannot run it."""
    optional: bool = False
    """The check may pass though no time was left for it."""


def _library(name: str) -> Callable[[Machine], str | None]:
    return lambda machine: None if machine["importable"][name] else f"{name} is not installed"


def _second_card(machine: Machine) -> str | None:
    return "there is no second GPU" if len(machine["gpus"]) == 1 else None  # A CPU runs two ranks.


_TRAIN, _RESUME = ".training.straight", ".training.resumed"
_OFFLOAD_ALL = ["update.offload=all", "trainer.strategy=fsdp"]
_DDP, _FSDP = (["trainer.devices=2", f"trainer.strategy={name}"] for name in ("ddp", "fsdp"))

MACHINE = Part("machine", [".machine.describe"], 40)
PARTS = (
    Part("kernels", [".kernels.compare"], 65),
    Part("full", [_TRAIN, _RESUME], 85),
    Part("plain", [".rivals.plain"], 20),
    Part("lora", [_TRAIN, _RESUME], 40, ["model.lora.rank=32"]),
    Part("offload_all", [_TRAIN, _RESUME], 45, _OFFLOAD_ALL, "as time allows"),
    Part("offload_moments", [_TRAIN, _RESUME], 35, ["update.offload=moments"], "as time allows"),
    Part("offload_idle", [_TRAIN, _RESUME], 35, ["update.offload=idle"], "as time allows"),
    Part("vllm", [_TRAIN], 70, ["sampler=vllm"], "few", _library("vllm"), optional=True),
    Part("fsdp", [_TRAIN, _RESUME], 55, _FSDP, "few", _second_card, optional=True),
    Part("ddp", [_TRAIN], 30, _DDP, "few", _second_card, optional=True),
    Part("gradients", [".rivals.gradients"], 15),
    Part("trl", [".rivals.trl"], 30, needs=_library("trl"), optional=True),
    Part("rehearsal", [".training.rehearsal"], 30, _OFFLOAD_ALL, "few", optional=True),
)
