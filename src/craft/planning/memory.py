"""Where weights and optimiser state rest, and how much of a GPU the sampler may take."""

import logging
from dataclasses import dataclass

import psutil
import torch

from craft.cluster.hardware import Hardware
from craft.cluster.ranks import Ranks
from craft.experiment import Experiment
from craft.planning.estimate import GIB, Estimate, Workload
from craft.samplers.vllm import VllmSampler

log = logging.getLogger(__name__)

USABLE = 0.92
"""The share of a GPU that a plan may fill. The rest is for the allocator's fragments."""
_ROOMY = 0.8
"""Past this share, an estimate that is a quarter too low would overfill the GPU."""


@dataclass(frozen=True)
class MemoryPlan:
    offload: str
    sampler_fraction: float
    """vLLM's `gpu_memory_utilization`: its weights, passes and cache, as a share of the whole GPU."""


@dataclass(frozen=True)
class Capacity:
    """In bytes. None where there is no GPU, or where the host is not known."""

    gpu: float | None
    host: float | None

    @classmethod
    def find(cls, hardware: Hardware, ranks: Ranks) -> "Capacity":
        """The smallest of all ranks', and totals, not what is free: so all ranks make the same plan."""
        gpus = [
            torch.cuda.get_device_properties(device).total_memory
            for device in hardware.devices
            if device.type == "cuda"
        ]
        found = ranks.gather((gpus, psutil.virtual_memory().total))
        return cls(min((gpu for gpus, _ in found for gpu in gpus), default=None), min(h for _, h in found))


@dataclass(frozen=True)
class Fit:
    """An estimate, set against a machine."""

    workload: Workload
    estimate: Estimate
    capacity: Capacity

    @classmethod
    def choose(cls, workload: Workload, capacity: Capacity) -> "Fit":
        """The least offload that fits the GPU; where none does, the one that comes nearest."""
        options: list[str] = [workload.settings.update.offload]
        if options == ["auto"]:
            options = ["none", "idle", "all"][: 3 if workload.hardware.strategy == "fsdp" else 2]
        fits = [cls(workload, workload.estimate(option), capacity) for option in options]
        # `idle` costs little, so `none` is not worth a risk.
        if len(fits) > 1 and capacity.gpu and fits[0].estimate.peak > _ROOMY * capacity.gpu:
            del fits[0]
        nearest = min(fits, key=lambda fit: (fit.estimate.peak, sum(fit.phases.values())))
        return next((fit for fit in fits if not fit._gpu_shortfalls()), nearest)

    @property
    def _given_fraction(self) -> float | None:
        sampler, node = self.workload.sampler, self.workload.settings.sampler
        if not isinstance(sampler, VllmSampler):
            return None
        return (node.get("engine") or {}).get("gpu_memory_utilization") or sampler.memory_fraction

    @property
    def plan(self) -> MemoryPlan:
        """vLLM starts on an empty GPU and keeps the size that it took then, so the room is left here."""
        if self.capacity.gpu is None:
            return MemoryPlan(self.estimate.offload, USABLE)
        trainer = dict(self.estimate.device["rollout"])
        least = trainer.pop("vLLM", 0)
        share = max(least, USABLE * self.capacity.gpu - sum(trainer.values())) / self.capacity.gpu
        return MemoryPlan(self.estimate.offload, self._given_fraction or min(share, USABLE))

    @property
    def phases(self) -> dict[str, float]:
        """The least that one device needs in each phase."""
        device = self.estimate.device
        needs = {phase: sum(parts.values()) for phase, parts in device.items()}
        if self.capacity.gpu and self._given_fraction:
            needs["rollout"] += max(0, self._given_fraction * self.capacity.gpu - device["rollout"]["vLLM"])
        return needs

    def _gpu_shortfalls(self) -> list[str]:
        if (gpu := self.capacity.gpu) is None:
            return []
        return [
            f"{phase} needs {need / GIB:.1f} GiB of each GPU, where {USABLE * gpu / GIB:.1f} of "
            f"{gpu / GIB:.1f} are usable"
            for phase, need in self.phases.items()
            if need > USABLE * gpu
        ]

    def problem(self) -> str | None:
        """What does not fit, with the figures and the remedies."""
        faults, host, gpu = self._gpu_shortfalls(), self.capacity.host, self.capacity.gpu
        phase, need = max(self.estimate.host.items(), key=lambda item: item[1])
        if host is not None and need > host:
            faults.append(f"{phase} needs {need / GIB:.1f} GiB of RAM, and a node has {host / GIB:.1f}")
        least = self.estimate.device["rollout"].get("vLLM", 0)
        if gpu and self._given_fraction and self._given_fraction * gpu < least:
            faults.append(f"vLLM needs {least / gpu:.2f} of each GPU, and is given {self._given_fraction}")
        if not faults:
            return None
        return (
            f"At full length and with update.offload={self.estimate.offload}, {'; '.join(faults)}. "
            f"Try {', '.join(self._remedies())}."
        )

    def _remedies(self) -> list[str]:
        workload, settings = self.workload, self.workload.settings
        vllm, training = isinstance(workload.sampler, VllmSampler), workload.training
        useful = {
            "update.offload=auto": settings.update.offload != "auto",
            "sampler.memory_fraction=null": self._given_fraction,
            "trainer=fsdp": workload.hardware.on_gpu and workload.hardware.strategy != "fsdp",
            "model.activation_checkpointing=true": training and not settings.model.activation_checkpointing,
            "a lower update.micro_batch_tokens": training,
            "model.lora.rank=32": training and not settings.model.lora.rank,
            "a higher sampler.tensor_parallel": vllm and workload.hardware.ranks > 1,
            "a lower sampler.max_batch": "max_batch" in settings.sampler,
            "a lower prompt.max_tokens": True,
        }
        return [remedy for remedy, applies in useful.items() if applies]


def plan_memory(experiment: Experiment, ranks: Ranks | None = None) -> MemoryPlan:
    """All of `ranks` call it together. A run that seems not to fit is warned, and goes on."""
    fit = Fit.choose(Workload.of(experiment), Capacity.find(experiment.hardware, ranks or Ranks()))
    if problem := fit.problem():
        log.warning("This run may not fit in memory. %s `craft check` shows the parts.", problem)
    if experiment.hardware.on_gpu:
        log.info("Memory: update.offload=%s, by an estimate that `craft check` shows.", fit.plan.offload)
    return fit.plan
