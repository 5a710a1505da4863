"""What `sampler=auto` comes to on a machine, and what a slower choice costs."""

import torch

from craft.cluster.hardware import Hardware
from craft.config.settings import AUTO_SAMPLER, TRANSFORMERS_SAMPLER, VLLM_SAMPLER, Node, Settings
from craft.samplers.vllm import INSTALL, is_installed

_OWN_KEYS = {
    VLLM_SAMPLER: ("tensor_parallel", "memory_fraction", "engine"),
    TRANSFORMERS_SAMPLER: ("max_batch",),
}


def choose_sampler(node: Node, hardware: Hardware) -> Node:
    if node.get("_target_") != AUTO_SAMPLER:
        return node
    # In float32, vLLM's copy of the weights would double in size, and it has no flash kernel.
    suits = hardware.on_gpu and hardware.dtype == torch.bfloat16
    chosen = VLLM_SAMPLER if suits and (hardware.planned or is_installed()) else TRANSFORMERS_SAMPLER
    others = {key for target, keys in _OWN_KEYS.items() if target != chosen for key in keys}
    return {key: value for key, value in node.items() if key not in others} | {"_target_": chosen}


def why_slow(settings: Settings, hardware: Hardware) -> str | None:
    """Where a setting that was left to `auto` fell back on something far slower."""
    trainer, left_open = settings.trainer, settings.sampler.get("_target_") == AUTO_SAMPLER
    if not hardware.on_gpu:
        if trainer.accelerator == "cpu":
            return None
        apple = torch.backends.mps.is_available()
        cause = "craft cannot use an Apple GPU" if apple else "PyTorch sees no GPU"
        return f"{cause}, so this runs on the CPU, which is far slower. Set trainer=cpu to accept that."
    sampling = "Sampling is by transformers, which is far slower than vLLM."
    if hardware.dtype == torch.bfloat16:
        missing = left_open and not (hardware.planned or is_installed())
        return f"vLLM is not installed. {sampling} {INSTALL}." if missing else None
    if trainer.precision == "auto":
        cause = "This GPU has no bfloat16, so passes run in float32, which is slower and takes more memory."
        return f"{cause} {sampling}" if left_open else cause
    return f"Passes run in float32. {sampling} sampler=vllm needs room for a copy." if left_open else None
