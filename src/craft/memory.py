"""Where weights and optimiser state rest, and how much of a GPU the sampler may take."""

from dataclasses import dataclass

from craft.experiment import Experiment


@dataclass(frozen=True)
class MemoryPlan:
    offload: str
    sampler_fraction: float


def plan_memory(experiment: Experiment) -> MemoryPlan:
    offload: str = experiment.settings.update.offload
    if offload == "auto":
        offload = "idle" if experiment.hardware.on_gpu else "none"
    return MemoryPlan(offload, 0.5)
