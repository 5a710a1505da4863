"""What the `trainer` settings come to on this machine."""

from dataclasses import dataclass, field
from typing import Any

import torch

from craft.cluster.allocator import keep_freed_memory
from craft.cluster.toolchain import check_toolchain
from craft.config.settings import TrainerSettings
from craft.errors import CraftError


def has_bfloat16(gpu: torch.device) -> bool:
    """Ampere and later. Read from the properties, which opens no CUDA context on another rank's device."""
    return torch.cuda.get_device_properties(gpu).major >= 8


@dataclass(frozen=True)
class MemoryPlan:
    """What the settings that may be `auto` come to. It is the same on all ranks."""

    offload: str
    sampler_fraction: float
    """vLLM's `gpu_memory_utilization`: its weights, passes and cache, as a share of the whole GPU."""
    micro_batch_tokens: int
    gathered: tuple[str, ...]
    """Of `scoring` and `update`, those in which FSDP keeps a model whole between micro-batches."""
    sampler_rows: int | None = None
    """For the transformers sampler, where `sampler.max_batch` rows do not fit."""
    activation_checkpointing: bool = False

    def __str__(self) -> str:
        text = f"update.offload={self.offload}, update.micro_batch_tokens={self.micro_batch_tokens}"
        text += ", model.activation_checkpointing=true" if self.activation_checkpointing else ""
        text += f", sampler.max_batch={self.sampler_rows}" if self.sampler_rows else ""
        return text + (f", weights stay gathered in {' and '.join(self.gathered)}" if self.gathered else "")


@dataclass(frozen=True)
class Hardware:
    devices: list[torch.device]
    """This node's."""
    nodes: int
    strategy: str
    """single, ddp or fsdp."""
    dtype: torch.dtype
    """What forward passes compute in. Trained weights and their optimiser state are always float32."""
    planned: bool = field(default=False, compare=False)
    """Another machine, which is taken to have all that the run would install."""

    @property
    def ranks(self) -> int:
        return len(self.devices) * self.nodes

    @property
    def on_gpu(self) -> bool:
        return self.devices[0].type == "cuda"

    def tune_allocator(self) -> None:
        if not self.on_gpu and self.strategy != "fsdp":  # Its buffers would leave gaps of gigabytes.
            keep_freed_memory()

    def for_lightning(self) -> dict[str, Any]:
        """As arguments of a Trainer, or of Fabric."""
        devices = [device.index for device in self.devices] if self.on_gpu else len(self.devices)
        return {"accelerator": self.devices[0].type, "devices": devices, "num_nodes": self.nodes}

    @classmethod
    def find(cls, settings: TrainerSettings, planned_gpus: int = 0) -> "Hardware":
        """With `planned_gpus`, what they would come to on a machine with that many recent GPUs."""
        gpus, wanted = planned_gpus or torch.cuda.device_count(), settings.devices
        on_gpu = settings.accelerator != "cpu" and (gpus > 0 or settings.accelerator != "auto")
        if on_gpu and not gpus:
            why = "" if torch.backends.cuda.is_built() else f" (its build, {torch.__version__}, has no CUDA)"
            raise CraftError(
                f"This configuration needs a GPU, and PyTorch sees none{why}. Add trainer=cpu to do without."
            )
        if on_gpu and not planned_gpus:
            check_toolchain()
        if not isinstance(wanted, list):
            wanted = list(range(wanted if isinstance(wanted, int) and wanted > 0 else gpus if on_gpu else 1))
        if on_gpu and max(wanted) >= gpus:
            raise CraftError(f"trainer.devices={settings.devices}, and PyTorch sees {gpus} GPUs.")
        devices = [torch.device("cuda", index) if on_gpu else torch.device("cpu") for index in wanted]

        strategy: str = settings.strategy
        if strategy == "auto":
            strategy = "ddp" if len(devices) * settings.num_nodes > 1 else "single"
        has_bf16 = on_gpu and (planned_gpus > 0 or all(map(has_bfloat16, devices)))
        mixed = settings.precision == "bf16-mixed" or (settings.precision == "auto" and has_bf16)
        dtype = torch.bfloat16 if mixed else torch.float32
        return cls(devices, settings.num_nodes, strategy, dtype, planned=planned_gpus > 0)
