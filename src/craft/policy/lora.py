"""Low-rank adapters, through peft. It is imported on use, as it takes a second."""

import logging
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, PreTrainedConfig, PreTrainedModel

from craft.config.settings import LoraSettings
from craft.errors import CraftError

log = logging.getLogger(__name__)


def add_adapters(model: PreTrainedModel, settings: LoraSettings) -> None:
    from peft import LoraConfig, inject_adapter_in_model

    options: dict[Any, Any] = deepcopy(settings.options)
    try:
        config = LoraConfig(
            r=settings.rank, lora_alpha=settings.alpha, target_modules=settings.targets, **options
        )
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)  # Every rank must start from the same adapters.
            inject_adapter_in_model(config, model)
    except ValueError as error:
        raise CraftError(f"model.lora.targets={settings.targets}: {error}") from error
    if any(
        hasattr(end, "base_layer") for end in (model.get_input_embeddings(), model.get_output_embeddings())
    ):
        raise CraftError("model.lora.targets may not include the embedding or the output layer.")


def matches(target: str, names: Iterable[str]) -> bool:
    return any(f".{name}".endswith(f".{target}") for name in names)


def check_targets(config: PreTrainedConfig, settings: LoraSettings, resuming: bool) -> None:
    """peft is content if one of a list's names matches. A run that began with a slip may go on."""
    if not settings.rank or isinstance(settings.targets, str):
        return
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(deepcopy(config), trust_remote_code=False)
        layers = dict(model.named_modules())
        tensors = dict(model.named_parameters())
        add_adapters(model, settings)
    # peft turns the names of experts' layers into those of their fused tensors.
    applied = model.peft_config["default"]
    kept = {name.rpartition(".")[2] for name in applied.target_modules or ()}
    unmatched = [t for t in settings.targets if t.rpartition(".")[2] in kept and not matches(t, layers)]
    unmatched += [name for name in applied.target_parameters or () if not matches(name, tensors)]
    if not unmatched:
        return
    linear = {name.rpartition(".")[2] for name, layer in layers.items() if isinstance(layer, nn.Linear)}
    message = f"In model.lora.targets, no layer matches {', '.join(unmatched)}."
    if not resuming:
        raise CraftError(f"{message} The model has {', '.join(sorted(linear - {'lm_head'}))}.")
    log.warning(message)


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
