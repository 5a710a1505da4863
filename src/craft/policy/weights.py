"""Whole tensors out of, and into, a model that may be sharded or adapted."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor, distribute_tensor
from transformers import PreTrainedModel

Weights = Iterator[tuple[str, Tensor]]


def whole(tensor: Tensor) -> Tensor:
    """For a shard this is a collective call: all ranks must make it, in the same order."""
    tensor = tensor.detach()
    if isinstance(tensor, DTensor):
        return tensor.to(tensor.device_mesh.device_type).full_tensor()  # type: ignore[attr-defined]
    return tensor


def local(tensor: Tensor) -> Tensor:
    return tensor.to_local() if isinstance(tensor, DTensor) else tensor


def laid_out_like(parameter: Tensor, tensor: Tensor) -> Tensor:
    """A copy of this rank's part of a whole tensor, on the parameter's device."""
    if isinstance(parameter, DTensor):
        tensor = distribute_tensor(tensor, parameter.device_mesh, parameter.placements, src_data_rank=None)
    return tensor.to(parameter.device, copy=True)


def trained_parameters(module: nn.Module) -> dict[str, nn.Parameter]:
    return {name: parameter for name, parameter in module.named_parameters() if parameter.requires_grad}


def stream_weights(model: PreTrainedModel, repeat_tied: bool = False) -> Weights:
    """One whole tensor at a time, under its Hugging Face name, with any adapters merged in.

    vLLM needs `repeat_tied`: it may keep a packed copy of a tied output layer, and renews it only by name.
    """
    for name, parameter in model.named_parameters(remove_duplicate=not repeat_tied):
        if ".lora_" in name:
            continue
        tensor = whole(parameter)
        owner, adapted, leaf = name.partition(".base_layer.")
        if adapted and leaf == "weight":
            layer = model.get_submodule(owner)
            delta = whole(layer.lora_B["default"].weight) @ whole(layer.lora_A["default"].weight)
            tensor = torch.add(
                tensor, delta.T if layer.fan_in_fan_out else delta, alpha=layer.scaling["default"]
            )
        yield (f"{owner}.{leaf}" if adapted else name), tensor
