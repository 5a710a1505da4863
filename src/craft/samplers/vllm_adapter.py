"""LoRA adapters as vLLM takes them. In bfloat16 they are more exact than merged weights."""

import json
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import save_file

from craft.errors import CraftError
from craft.policy.weights import Weights
from craft.samplers.base import SamplerContext

_RANKS = (8, 16, 32, 64, 128, 256, 320, 512)
# vLLM passes over an adapter for a layer that it names otherwise. These families' names are the same.
_FAMILIES = ("llama", "mistral", "qwen2", "qwen3")


def merging_rounds(context: SamplerContext) -> bool:
    return context.dtype != torch.float32 and bool(context.model.lora.rank)


def adapter_slot(context: SamplerContext) -> int | None:
    """vLLM's `max_lora_rank`. None where it gets merged weights: its kernels take no float32."""
    if not merging_rounds(context) or context.source.config.model_type not in _FAMILIES:
        return None
    lora = context.model.lora
    highest = max([lora.rank, *(lora.options.get("rank_pattern") or {}).values()])
    return next((rank for rank in _RANKS if rank >= highest), None)


def write_adapter(factors: Weights, folder: Path) -> None:
    """The factors hold the scale, so the file's own is 1."""
    tensors = {f"base_model.model.{name}": factor.cpu().contiguous() for name, factor in factors}
    rank = max(len(factor) for name, factor in tensors.items() if ".lora_A." in name)
    targets = sorted({name.split(".")[-3] for name in tensors})
    try:
        folder.mkdir(parents=True, exist_ok=True)
        save_file(tensors, file := folder / "adapter_model.safetensors")
        file.chmod(folder.stat().st_mode & 0o666)  # safetensors writes for the owner alone.
        config = {"r": rank, "lora_alpha": rank, "target_modules": targets}
        (folder / "adapter_config.json").write_text(json.dumps(config))
    except (OSError, SafetensorError) as error:
        raise CraftError(f"Cannot write vLLM's adapter to {folder}: {error}") from error
