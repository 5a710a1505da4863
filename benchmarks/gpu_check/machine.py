"""The versions and the hardware, and the random models that all other parts read."""

import os
import shutil
import subprocess
from contextlib import suppress
from importlib import metadata, util
from pathlib import Path

import torch
from memory_estimate import model_config, write_model

from craft.cluster.hardware import has_bfloat16
from craft.cluster.toolchain import check_toolchain, versions
from craft.planning.estimate import GIB
from craft.planning.host_memory import host_memory
from gpu_check.job import RAM_DISK, Job

_FEW_LAYERS = 4
_OTHER_PACKAGES = ("trl", "accelerate", "huggingface-hub", "numpy", "pydantic", "hydra-core")


def computing_dtype(job: Job) -> torch.dtype:
    """On the CPU too it is bfloat16, so that the tiny check takes the paths that a GPU would."""
    return torch.bfloat16 if job.tiny or has_bfloat16(torch.device("cuda", 0)) else torch.float32


def _commit() -> str | None:
    with suppress(OSError, subprocess.SubprocessError):
        command = ["git", "describe", "--always", "--dirty"]
        return subprocess.check_output(
            command, cwd=Path(__file__).parent, text=True, timeout=5, stderr=subprocess.DEVNULL
        ).strip()
    return None


def _layers_that_fit(gpu: float, ram: float, disk: float) -> int:
    """In bytes for each parameter: the plain recipe's state, all that is offloaded, and a checkpoint."""
    parameters = min((gpu - 12 * GIB) / 22, ram / 36, disk / 16)
    config = model_config("qwen1.5b")
    width = config.hidden_size
    layer = width * (
        3 * config.intermediate_size + 2 * width + 2 * config.num_key_value_heads * config.head_dim
    )
    return max(2, min(config.num_hidden_layers, int((parameters - width * config.vocab_size) / layer)))


def describe(job: Job) -> None:
    if torch.cuda.device_count():
        check_toolchain()
    cards = [torch.cuda.get_device_properties(index) for index in range(torch.cuda.device_count())]
    ram, disk = host_memory(), shutil.disk_usage(job.scratch).free
    in_ram = job.scratch.is_relative_to(RAM_DISK)
    job.record(
        commit=_commit(),
        versions=versions(torch.device("cuda", 0) if cards else torch.device("cpu")),
        other_versions={
            name: found.version
            for name in _OTHER_PACKAGES
            for found in list(metadata.distributions(name=name))[:1]
        },
        importable={name: util.find_spec(name) is not None for name in ("vllm", "trl")},
        gpus=[{"name": card.name, "gib": card.total_memory / GIB} for card in cards],
        cores=os.cpu_count(),
        ram_gib=ram / GIB,
        free_disk_gib=disk / GIB,
        disk_is_ram=in_ram,
    )
    if job.tiny:
        shape, layers, few = "tiny", job.layers or 2, 1
    elif cards:
        free = torch.cuda.mem_get_info(0)[0]
        job.record(free_gpu_gib=free / GIB)
        shape, layers = "qwen1.5b", job.layers or _layers_that_fit(free, ram * (0.7 if in_ram else 1), disk)
        few = min(layers, _FEW_LAYERS)
    else:
        return
    for count in {layers, few}:
        with torch.device(job.device):  # A CPU takes half a minute to draw the weights.
            write_model(shape, job.scratch / f"layers-{count}", torch.bfloat16, num_hidden_layers=count)
    whole = model_config(shape).num_hidden_layers
    job.record(model={"shape": shape, "layers": layers, "of_layers": whole, "few_layers": few})
