"""Low-rank adapters, through peft. It is imported on use, as it takes a second."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from craft.config.settings import LoraSettings
from craft.errors import CraftError


def add_adapters(model: PreTrainedModel, settings: LoraSettings) -> None:
    from peft import LoraConfig, inject_adapter_in_model

    config = LoraConfig(r=settings.rank, lora_alpha=settings.alpha, target_modules=settings.targets)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)  # Every rank must start from the same adapters.
            inject_adapter_in_model(config, model)
    except ValueError as error:
        raise CraftError(f"model.lora.targets={settings.targets}: {error}") from error
    if any(
        hasattr(end, "base_layer") for end in (model.get_input_embeddings(), model.get_output_embeddings())
    ):
        raise CraftError("model.lora.targets may not include the embedding or the output layer.")


def adapters_off(model: PreTrainedModel) -> AbstractContextManager[None]:
    """Scaled to zero: peft's own switch flips `requires_grad`, which FSDP reads only once."""
    from peft.helpers import rescale_adapter_scale

    return rescale_adapter_scale(model, 0.0)


def is_adapter(name: str) -> bool:
    return ".lora_" in f".{name}"


def plain_name(name: str) -> str:
    return name.replace(".base_layer", "")


def _adapted(model: PreTrainedModel) -> dict[str, nn.Module]:
    """Outer ones first: fused experts get one wrapper for each of their tensors, each around the last."""
    return {name: module for name, module in model.named_modules() if hasattr(module, "base_layer")}


def adapters_by_target(model: PreTrainedModel) -> dict[str, nn.Module]:
    return {
        f"{plain_name(name)}.{getattr(adapter, 'parameter_name', 'weight')}": adapter
        for name, adapter in _adapted(model).items()
    }


def adapter_delta(adapter: nn.Module, whole: Callable[[Tensor], Tensor]) -> Tensor:
    """What peft would merge. It knows nothing of shards, so `whole` factors stand in meanwhile."""
    with ExitStack() as restore:
        for name, factor in list(adapter.named_parameters()):
            if name.startswith("lora_"):
                path, _, leaf = name.rpartition(".")
                restore.callback(setattr, adapter.get_submodule(path), leaf, factor)
                setattr(adapter.get_submodule(path), leaf, nn.Parameter(whole(factor)))
        return adapter.get_delta_weight("default")  # type: ignore[operator]


def merge_adapters(model: PreTrainedModel) -> None:
    for name, adapter in _adapted(model).items():
        adapter.merge()  # type: ignore[operator]
        model.set_submodule(plain_name(name), adapter.get_base_layer())  # type: ignore[operator]
