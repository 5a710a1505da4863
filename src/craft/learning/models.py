"""The weights that a run holds. Only the policy joins the module tree, which DDP wraps."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch.distributed.device_mesh import DeviceMesh

from craft.experiment import Experiment
from craft.policy.loading import load_policy
from craft.policy.lora import adapters_off
from craft.policy.model import Policy


class Models:
    def __init__(
        self, experiment: Experiment, device: torch.device, mesh: DeviceMesh | None, offload: str
    ) -> None:
        self._device, self._mesh, self._offload = device, mesh, offload
        source, model, dtype = experiment.source, experiment.settings.model, experiment.hardware.dtype
        self.policy = load_policy(source, model, dtype, mesh=mesh, offload=offload == "all")
        self._initial = None
        if experiment.train_tasks and experiment.method.needs_reference and not model.lora.rank:
            self._initial = load_policy(source, model, dtype, False, mesh, offload=offload != "none")

    @contextmanager
    def reference(self) -> Iterator[Policy]:
        if self._initial is None:
            with adapters_off(self.policy.model):
                yield self.policy
        elif self._mesh is not None:
            yield self._initial
        else:
            yield self._initial.to(self._device)
            if self._offload != "none":
                self._initial.cpu()
