"""The weights that a run holds. Only the policy joins the module tree, which DDP wraps."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch.distributed.device_mesh import DeviceMesh

from craft.experiment import Experiment
from craft.learning.average import Average
from craft.policy.loading import load_policy
from craft.policy.lora import adapters_off
from craft.policy.model import Policy


class Models:
    def __init__(
        self, experiment: Experiment, device: torch.device, mesh: DeviceMesh | None, offload: str
    ) -> None:
        self._device, self._mesh, self._offload = device, mesh, offload
        settings, dtype, away = experiment.settings, experiment.hardware.dtype, offload != "none"
        self._teacher = experiment.teacher_weights
        self.policy = load_policy(
            experiment.source, settings.model, dtype, mesh=mesh, offload=offload == "all"
        )
        self._initial = self._other = self.average = None
        if experiment.keeps_initial_weights:
            self._initial = load_policy(experiment.source, settings.model, dtype, False, mesh, away)
        if experiment.teacher_source:
            self._other = load_policy(experiment.teacher_source, settings.model, dtype, False, mesh, away)
        if self._teacher == "ema":
            self.average = Average(
                self.policy, settings.teacher.ema_rate, torch.device("cpu") if away else device
            )

    @contextmanager
    def _on_device(self, frozen: Policy) -> Iterator[Policy]:
        """FSDP brings each layer's shards itself."""
        yield frozen if self._mesh is not None else frozen.to(self._device)
        if self._mesh is None and self._offload != "none":
            frozen.cpu()

    @contextmanager
    def reference(self) -> Iterator[Policy]:
        with self._on_device(self._initial) if self._initial else adapters_off(self.policy.model):
            yield self._initial or self.policy

    @contextmanager
    def teacher(self) -> Iterator[Policy]:
        if self._other or self._teacher == "frozen":
            with self._on_device(self._other) if self._other else self.reference() as frozen:
                yield frozen
        else:
            with self.average.in_place() if self.average else nullcontext():
                yield self.policy
