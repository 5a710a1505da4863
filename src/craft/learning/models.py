"""The weights that a run holds. Only the policy joins the module tree, which DDP wraps."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch.distributed.device_mesh import DeviceMesh

from craft.cluster.hardware import MemoryPlan
from craft.experiment import Experiment
from craft.policy.average import Average, Lender
from craft.policy.loading import load_policy
from craft.policy.lora import adapters_off
from craft.policy.model import Policy
from craft.policy.source import ModelSource


class Models:
    def __init__(
        self, experiment: Experiment, device: torch.device, mesh: DeviceMesh | None, plan: MemoryPlan
    ) -> None:
        self._device, self._mesh, self._away = device, mesh, plan.offload != "none"
        self._settings, self._dtype = experiment.settings.model, experiment.hardware.dtype
        self.policy = load_policy(
            experiment.source,
            self._settings.model_copy(update={"activation_checkpointing": plan.activation_checkpointing}),
            self._dtype,
            mesh=mesh,
            offload=plan.offload == "all",
            adapter=experiment.adapter,
            dither=experiment.settings.update.dither,
        )
        self.reference: Lender = self._unadapted
        if experiment.keeps_initial_weights:
            self.reference = self._frozen(experiment.source)
        elif experiment.adapter:  # The run began from its factors, which an average at rate 0 keeps.
            self.reference = Average(self.policy, 0.0, torch.device("cpu")).in_place
        self.average: Average | None = None
        """The weights of `teacher=ema`."""
        self.teacher = self._teacher(experiment)

    def _teacher(self, experiment: Experiment) -> Lender:
        settings = experiment.settings.teacher
        if experiment.teacher_source:
            return self._frozen(experiment.teacher_source)
        if experiment.has_teacher and settings.weights == "ema":
            rest = torch.device("cpu") if self._away else self._device
            self.average = Average(self.policy, settings.ema_rate, rest)
            return self.average.in_place
        return self.reference if settings.weights == "frozen" else lambda: nullcontext(self.policy)

    @contextmanager
    def _unadapted(self) -> Iterator[Policy]:
        with adapters_off(self.policy.model):
            yield self.policy

    def _frozen(self, source: ModelSource) -> Lender:
        policy = load_policy(source, self._settings, self._dtype, False, self._mesh, self._away)

        @contextmanager
        def on_device() -> Iterator[Policy]:
            """FSDP brings each layer's shards itself."""
            yield policy if self._mesh is not None else policy.to(self._device)
            if self._mesh is None and self._away:
                policy.cpu()

        return on_device
