"""Whole tensors out of, and into, a model that may be sharded or adapted."""

import re
from collections.abc import Iterator, Set
from itertools import groupby

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor, distribute_tensor
from transformers import PreTrainedModel

from craft.errors import CraftError
from craft.policy.dither import dithered, is_on_grid
from craft.policy.families import vllm_has_output_layer
from craft.policy.lora import adapter_delta, adapters_by_target, is_adapter, plain_name
from craft.policy.source import ModelSource
from craft.policy.transformers_private import as_stored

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


def _plain_tensors(model: PreTrainedModel) -> dict[str, Tensor]:
    """Parameters and saved buffers, named as without adapters. A tied one stands under each of its names."""
    state = model.state_dict(keep_vars=True)
    return {plain_name(name): tensor for name, tensor in state.items() if not is_adapter(name)}


def _once(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    first: dict[int, str] = {}
    return {name: tensor for name, tensor in tensors.items() if first.setdefault(id(tensor), name) == name}


def _require_none(names: Set[str], fault: str) -> None:
    if names:
        raise CraftError(f"{len(names)} of the model's tensors {fault}, such as {min(names)}.")


@torch.no_grad()
def _merged(
    model: PreTrainedModel, tensors: dict[str, Tensor], dtype: torch.dtype | None, merge: bool = True
) -> Weights:
    adapters = adapters_by_target(model) if merge else {}
    _require_none(adapters.keys() - tensors.keys(), "have an adapter that cannot be merged")
    for name, held in tensors.items():
        tensor = whole(held)
        if name in adapters:
            if tensor.dtype == dtype == torch.bfloat16:  # Or most of a small change would round away.
                tensor = dithered(name, tensor)
            tensor = tensor + adapter_delta(adapters[name], whole).to(tensor.device)
        yield name, tensor.to(dtype) if dtype and isinstance(held, nn.Parameter) else tensor


@torch.no_grad()
def dither_adapted(model: PreTrainedModel) -> None:
    """For a float32 model that is about to be merged and rounded to bfloat16."""
    tensors = _plain_tensors(model)
    for name in adapters_by_target(model):
        if is_on_grid(tensors[name]):
            tensors[name].copy_(dithered(name, tensors[name]))


def stream_weights(model: PreTrainedModel) -> Weights:
    """One whole tensor at a time, under its name in memory, with any adapters merged in."""
    return _merged(model, _once(_plain_tensors(model)), None)


@torch.no_grad()
def copy_weights(model: PreTrainedModel, copy: PreTrainedModel) -> None:
    """Into a `copy` that has neither shards nor adapters."""
    targets = _once(_plain_tensors(copy))
    _require_none(targets.keys() ^ _once(_plain_tensors(model)).keys(), "do not match its copy's")
    for name, tensor in stream_weights(model):
        targets[name].copy_(tensor)


@torch.no_grad()
def copy_adapters(model: PreTrainedModel, copy: PreTrainedModel) -> None:
    """Into a `copy` that has the same adapters, and no shards."""
    targets = trained_parameters(copy)
    for name, factor in trained_parameters(model).items():
        targets[name].copy_(whole(factor))


@torch.no_grad()
def adapter_factors(model: PreTrainedModel) -> Weights:
    """Of linear layers, under the names of peft's files. Each `B @ A` is the whole change of its weight."""
    for target, adapter in adapters_by_target(model).items():
        layer, scale = target.removesuffix(".weight"), adapter.scaling["default"]  # type: ignore[index]
        yield f"{layer}.lora_A.weight", whole(adapter.get_parameter("lora_A.default.weight"))
        yield f"{layer}.lora_B.weight", whole(adapter.get_parameter("lora_B.default.weight")) * scale


def _block(name: str) -> str:
    """Tensors that are stored as one lie in one layer or, outside the layers, in one module."""
    layer = re.match(r".*?\.\d+\.", name)
    return layer[0] if layer else name.rpartition(".")[0]


def weights_for_vllm(
    model: PreTrainedModel, source: ModelSource, dtype: torch.dtype, merge: bool = True
) -> Weights:
    """`stream_weights` under the names and in the shapes of the model's files, a layer at a time.

    A tied output layer comes again: vLLM may keep a packed copy of it, and renews that only by name.
    """
    named = _plain_tensors(model)
    tensors = dict(sorted((named if vllm_has_output_layer(source.config) else _once(named)).items()))
    shapes = {name: torch.empty(tensor.shape, device="meta") for name, tensor in tensors.items()}
    due = set(as_stored(model, shapes))
    if stored := source.stored_names:  # vLLM passes over some names that it does not know.
        tied = {id(named[name]) for name in named.keys() - _once(named).keys()}
        untied = as_stored(model, {n: shape for n, shape in shapes.items() if id(tensors[n]) not in tied})
        prefixed = {f"{model.base_model_prefix}.{name}" for name in stored}
        _require_none(untied.keys() - stored - prefixed, "would reach vLLM under names that its files lack")
    for _, block in groupby(_merged(model, tensors, dtype, merge), key=lambda item: _block(item[0])):
        for name, tensor in as_stored(model, dict(block)).items():
            due.discard(name)
            yield name, tensor
    _require_none(due, "were lost on the way to vLLM")
