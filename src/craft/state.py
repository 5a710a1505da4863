"""What the module, the DataModule and the callbacks share. None of them reaches into another."""

from collections.abc import Callable
from dataclasses import dataclass, field

from lightning import LightningModule

from craft.cluster.hardware import MemoryPlan
from craft.cluster.ranks import Ranks
from craft.experiment import Experiment
from craft.methods.base import Memory
from craft.policy.model import Policy
from craft.runs.folder import RunFolder
from craft.status import Status


@dataclass
class RunState:
    experiment: Experiment
    folder: RunFolder
    status: Status = field(default_factory=Status)
    ranks: Ranks = field(default_factory=Ranks)
    memory: MemoryPlan = field(init=False)
    step: int = 0
    """How many steps are complete."""
    evaluated_step: int | None = None
    evaluations: dict[int, dict[str, float]] = field(default_factory=dict)
    skipped_in_a_row: int = 0
    method_memory: Memory = field(default_factory=dict)
    lam_and_mu: tuple[float, float] | None = None
    """For the next step, where a controller sets them."""
    weights_for_sampler: Callable[[], Policy] = field(init=False)
    sampler_is_current: bool = False

    @staticmethod
    def of(module: LightningModule) -> "RunState":
        """For callbacks, which Lightning hands the module."""
        assert isinstance(module.state, RunState)
        return module.state

    def ready_sampler(self) -> None:
        """Called before every rollout. An evaluation and the rollout after it share one sync."""
        if not self.sampler_is_current:
            with self.status.timed("sync"):
                self.experiment.sampler.sync(self.weights_for_sampler())
            self.sampler_is_current = True

    def rest_sampler(self) -> None:
        """Called before the trainer needs the device's memory."""
        self.experiment.sampler.sleep()
        self.sampler_is_current = False
