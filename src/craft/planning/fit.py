"""Where weights and optimiser state rest, how large a micro-batch is, and what the sampler may take."""

import math
from dataclasses import dataclass, replace

import torch

from craft.cluster.hardware import Hardware, MemoryPlan
from craft.cluster.ranks import Ranks
from craft.planning.estimate import GIB, MICRO_BATCH_TOKENS, MemoryEstimate, Workload
from craft.planning.host_memory import host_memory
from craft.samplers.transformers import TransformersSampler
from craft.samplers.vllm import VllmSampler

USABLE = 0.92
"""The share of a GPU that a plan may fill. The rest is for the allocator's fragments."""
_ROOMY = 0.8
"""Past this share, an estimate that is a quarter too low would overfill the GPU."""
_PASSES = ("scoring", "update")
_LASTING = ("weights", "gradients", "moments", "DDP buckets")
_FEWEST_ROWS = 4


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
        found = ranks.gather((gpus, host_memory()))
        return cls(min((gpu for gpus, _ in found for gpu in gpus), default=None), min(h for _, h in found))


@dataclass(frozen=True)
class Fit:
    """An estimate, set against a machine."""

    workload: Workload
    estimate: MemoryEstimate
    capacity: Capacity

    @classmethod
    def choose(cls, workload: Workload, capacity: Capacity) -> "Fit":
        """Activations are kept if that leaves room to spare, and takes no more offload."""
        lean = cls._placed(replace(workload, recomputes=True), capacity)
        if workload.settings.model.activation_checkpointing != "auto":
            return lean
        keeping = cls._placed(replace(workload, recomputes=False), capacity)
        return keeping if keeping._is_ample and keeping.estimate.offload == lean.estimate.offload else lean

    @property
    def _is_ample(self) -> bool:
        """A CPU shares its RAM, and the layers of a padded model may hold more than is known."""
        gpu, workload = self.capacity.gpu, self.workload
        share = _ROOMY if gpu and workload.shape.shares_prefixes else _ROOMY / 2
        need = self.phases.get("update", 0) if gpu else self.estimate.host.get("update", 0)
        return workload.sized >= MICRO_BATCH_TOKENS and need <= share * (
            gpu or self.capacity.host or math.inf
        )

    @classmethod
    def _placed(cls, workload: Workload, capacity: Capacity) -> "Fit":
        """The least offload that fits the GPU; where none does, the one that comes nearest."""
        update, sharded = workload.settings.update, workload.hardware.strategy == "fsdp"
        gathered = _PASSES if sharded and update.keep_gathered is True else ()
        workload = replace(workload, sized=MICRO_BATCH_TOKENS, gathered=gathered, sampler_rows=None)
        offloads: list[str] = [update.offload]
        if offloads == ["auto"]:
            offloads = ["none", "idle", "all" if sharded else "moments"]
        if capacity.gpu is None:
            return cls(workload, workload.estimate(offloads[0]), capacity)
        # Smaller micro-batches cost less than the last offload, and more than `idle`.
        loads = [replace(workload, sized=MICRO_BATCH_TOKENS // parts) for parts in (1, 2, 4)]
        fits = [cls(load, load.estimate(offload), capacity) for offload in offloads for load in loads]
        if len(offloads) > 1:  # `idle` costs little, so `none` is not worth a risk.
            roomy = fits[0].estimate.peak <= _ROOMY * capacity.gpu and not fits[0]._overfull()
            fits = fits[:1] if roomy else fits[len(loads) :]
        fits = [fit._with_rows_that_fit() for fit in fits]
        nearest = min(fits, key=lambda fit: (fit.estimate.peak, sum(fit.phases.values())))
        return next((fit._using(_ROOMY * capacity.gpu) for fit in fits if not fit._overfull()), nearest)

    def _with_rows_that_fit(self) -> "Fit":
        sampler, fit = self.workload.sampler, self
        rows = sampler.max_batch if isinstance(sampler, TransformersSampler) else 0
        while rows > _FEWEST_ROWS and "rollout" in fit._overfull():
            rows = max(_FEWEST_ROWS, 3 * rows // 4)
            load = replace(self.workload, sampler_rows=rows)
            fit = Fit(load, load.estimate(self.estimate.offload), self.capacity)
        return fit

    def _using(self, room: float) -> "Fit":
        """Spends spare memory. Fewer micro-batches come first, as they spare the gradient's reduction too."""
        workload, fit = self.workload, self
        gathers = workload.hardware.strategy == "fsdp" and workload.settings.update.keep_gathered == "auto"
        for gain in (12288, 16384, *_PASSES, 24576, 32768) if workload.training else ():
            if isinstance(gain, str) and gathers:
                load = replace(fit.workload, gathered=(*fit.workload.gathered, gain))
            # The layers of a model that cannot share prefixes may hold what the estimate does not know.
            elif (
                isinstance(gain, int)
                and workload.shape.shares_prefixes
                and workload.sized == MICRO_BATCH_TOKENS
            ):
                load = replace(fit.workload, sized=gain)
            else:
                continue
            tried = Fit(load, load.estimate(self.estimate.offload), self.capacity)
            if all(need <= max(room, fit.phases[phase]) for phase, need in tried.phases.items()):
                fit = tried
        return fit

    @property
    def _given_fraction(self) -> float | None:
        sampler, node = self.workload.sampler, self.workload.settings.sampler
        if not isinstance(sampler, VllmSampler):
            return None
        return (node.get("engine") or {}).get("gpu_memory_utilization") or sampler.memory_fraction

    @property
    def plan(self) -> MemoryPlan:
        """vLLM starts on an empty GPU and keeps the size that it took then, so the room is left here."""
        share, workload = USABLE, self.workload
        if gpu := self.capacity.gpu:
            trainer = dict(self.estimate.device["rollout"])
            least = trainer.pop("vLLM", 0)
            share = self._given_fraction or min(
                max(least / gpu, USABLE - sum(trainer.values()) / gpu), USABLE
            )
        return MemoryPlan(
            self.estimate.offload,
            share,
            workload.micro_batch_tokens,
            workload.gathered,
            workload.sampler_rows,
            workload.activation_checkpointing,
        )

    @property
    def phases(self) -> dict[str, float]:
        """The least that one device needs in each phase."""
        device = self.estimate.device
        needs = {phase: sum(parts.values()) for phase, parts in device.items()}
        if self.capacity.gpu and self._given_fraction:
            needs["rollout"] += max(0, self._given_fraction * self.capacity.gpu - device["rollout"]["vLLM"])
        return needs

    @property
    def expected(self) -> dict[str, float]:
        """What one device will hold: vLLM fills its share."""
        rollout, gpu = self.estimate.device["rollout"], self.capacity.gpu
        spare = self.plan.sampler_fraction * gpu - rollout["vLLM"] if gpu and "vLLM" in rollout else 0
        return self.phases | {"rollout": sum(rollout.values()) + spare}

    def _overfull(self) -> dict[str, str]:
        if (gpu := self.capacity.gpu) is None:
            return {}
        room = f"where {USABLE * gpu / GIB:.1f} of {gpu / GIB:.1f} are usable"
        return {
            phase: f"{phase} needs {need / GIB:.1f} GiB of each GPU, {room}"
            for phase, need in self.phases.items()
            if need > USABLE * gpu
        }

    @property
    def is_hopeless(self) -> bool:
        """Weights, gradients and moments are exact, and do not depend on the length of any text."""
        lasting = max(sum(parts.get(name, 0) for name in _LASTING) for parts in self.estimate.device.values())
        return self.capacity.gpu is not None and lasting > self.capacity.gpu

    def faults(self) -> dict[str, str]:
        """By the phase that overfills a device, or `RAM` or `cache`."""
        faults, host, gpu = self._overfull(), self.capacity.host, self.capacity.gpu
        phase, need = max(self.estimate.host.items(), key=lambda item: item[1])
        if host is not None and need > host:
            fault = f"{phase} needs {need / GIB:.1f} GiB of RAM, and a node has {host / GIB:.1f}"
            faults["RAM" if gpu else phase] = fault
        least = self.estimate.device["rollout"].get("vLLM", 0)
        if gpu and self._given_fraction and self._given_fraction * gpu < least:
            faults["cache"] = f"vLLM needs {least / gpu:.2f} of each GPU, and is given {self._given_fraction}"
        return faults

    def problem(self) -> str | None:
        """What does not fit, with the figures."""
        if not (faults := self.faults()):
            return None
        return f"At full length and with {self.plan}: {'; '.join(faults.values())}."
