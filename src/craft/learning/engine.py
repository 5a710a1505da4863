"""What one rank holds while it works: the sampler, the models and the optimiser."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import lightning
import torch
from torch.distributed.device_mesh import DeviceMesh

from craft.cluster.faults import lacking
from craft.cluster.ranks import Ranks
from craft.cluster.status import Status
from craft.datamodules.ahead import Ahead
from craft.datamodules.player import Player
from craft.errors import CraftError
from craft.experiment import Experiment
from craft.learning.models import Models
from craft.learning.optimiser import Optimiser
from craft.planning.advice import PHASES, remedies
from craft.planning.memory import plan_memory
from craft.policy.model import Policy
from craft.policy.scorer import Scorer
from craft.runs.checkpoint import restore_weights
from craft.runs.state import RunState


class Engine:
    """The LightningModule has one, and so has each command that plays. All ranks call it together."""

    def __init__(self, experiment: Experiment) -> None:
        self.state, self.status = RunState(), Status()
        self.player = Player(experiment, self.status, self._weights_for_sampler)
        self.ahead = Ahead(self.player) if experiment.plays_ahead else None

    @property
    def experiment(self) -> Experiment:
        return self.player.experiment

    @property
    def temperature(self) -> float:
        return self.experiment.settings.rollout.temperature

    def start(self, device: torch.device, scratch: Path) -> None:
        """Before the models load, as vLLM sizes its cache by the memory that is free."""
        if self.ahead:
            self.ahead.settle()
        self.status.stop_reason = None
        self.player.rest()
        if self.player.started:
            return
        ranks = Ranks.connect()
        if len(commits := set(ranks.gather(self.experiment.source.commit))) > 1:
            raise CraftError(f"The ranks got different commits of the model, {commits}. Set model.revision.")
        self.scorer = Scorer(ranks, plan_memory(self.experiment, ranks), self.status)
        self.status.report("loading", 0, 1)
        if self.ahead:  # Two threads must not call one process group.
            ranks = Ranks.connect()
        self.player.start(ranks, device, scratch, self.scorer.plan.sampler_fraction)

    def load(self, device: torch.device, mesh: DeviceMesh | None) -> Policy:
        """Without a `mesh`, the policy is left on the CPU."""
        if not hasattr(self, "models"):
            lightning.seed_everything(self.experiment.settings.seed % 2**32, verbose=False)
            with torch.device("cpu"):  # Lightning would build all on the GPU, also what is to rest in RAM.
                self.models = Models(self.experiment, device, mesh, self.scorer.plan)
            offload = self.scorer.plan.offload
            self.optimiser = Optimiser(
                self.models.policy, offload, self.state, lambda: self.experiment.settings
            )
            if self.ahead:
                self.ahead.follow(self.models.policy)
        return self.models.policy

    def load_weights(self, checkpoint: Mapping[str, Any], with_teacher: bool = True) -> None:
        restore_weights(self.models.policy, checkpoint)
        if with_teacher and self.models.average:
            if "teacher_average" not in checkpoint:
                raise CraftError("teacher=ema needs the average, and the checkpoint holds none.")
            self.models.average.load_state_dict(checkpoint["teacher_average"])

    @contextmanager
    def learning(self) -> Iterator[None]:
        """Meanwhile the sampler sleeps, or else it plays the next step's episodes."""
        if not self.ahead:
            self.player.rest()
        with self.ahead.beside_update(self.state) if self.ahead else nullcontext():
            started = time.perf_counter()
            yield
            self.status.seconds["learning"] = time.perf_counter() - started

    def finish_step(self, memory: dict[str, Any]) -> None:
        """Until now, a stop would save the step before."""
        self.state.step, self.state.method_memory = self.state.step + 1, memory
        self.optimiser.half_applied = False
        self.optimiser.schedule()

    def advise_on_memory(self, error: BaseException) -> None:
        """Adds the phase and its remedies to an error that says that memory ran out."""
        if self.status.phase and (lack := lacking(error)):
            run, phase = self.experiment, PHASES.get(self.status.phase, self.status.phase)
            short = {lack} if run.hardware.on_gpu and lack != "GPU" else {phase}
            advice = remedies(run.settings, run.hardware, run.sampler, self.scorer.plan, short)
            error.add_note(f"Memory ran out in the {phase} phase. Try {', '.join(advice)}.")

    def _weights_for_sampler(self) -> Policy:
        self.optimiser.rest()
        return self.models.policy
