"""Building a policy: weights, precision, adapters, activation checkpointing and shards."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import CPUOffloadPolicy, MixedPrecisionPolicy, OffloadPolicy, fully_shard
from torch.distributed.tensor import DTensor
from torch.utils.checkpoint import checkpoint
from transformers import PreTrainedModel

from craft.config.settings import ModelSettings
from craft.errors import CraftError
from craft.policy import comparison
from craft.policy.adapter import Adapter
from craft.policy.dither import dithered, prepare_dither
from craft.policy.families import TESTED, needs_eager_attention, why_no_sharing
from craft.policy.lora import add_adapters
from craft.policy.model import Policy
from craft.policy.prefix_tree import ATTENTION
from craft.policy.reading import read_model
from craft.policy.source import ModelSource

log = logging.getLogger(__name__)


def layers_of(model: PreTrainedModel) -> list[nn.Module]:
    """The transformer blocks: the entries of the model's largest list of modules."""
    lists = [module for module in model.modules() if isinstance(module, nn.ModuleList)]
    return list(max(lists, key=lambda found: sum(p.numel() for p in found.parameters()), default=[]))


def _compared_model(source: ModelSource, read: Callable[[str | None], PreTrainedModel]) -> PreTrainedModel:
    """With the fastest attention under which our scores are those of the library's plain pass."""
    pairs, about = comparison.probes(source), f"the {source.config.model_type} model in {source.folder}"
    try:
        model = read("eager")
        plain = comparison.plain_scores(model, layers_of(model), pairs)
        for attention in ["eager"] if needs_eager_attention(source.config) else [None, "eager"]:
            del model  # Not every family can change its attention once it is built.
            model = read(attention)
            if (gap := comparison.gap(model, layers_of(model), pairs, plain)) <= comparison.TOLERANCE:
                return model
            if attention is None:
                log.warning("Fused attention is %.2g off for %s, so eager attention is tried.", gap, about)
    except (RuntimeError, ValueError, TypeError, AttributeError, IndexError, AssertionError) as error:
        raise CraftError(f"A trial pass of {about} failed: {type(error).__name__}: {error}") from error
    raise CraftError(
        f"Cannot use {about}: its log-probabilities in a batch are up to {gap:.2g} from those of the "
        "library's plain forward pass. It looks at later tokens, or at other sequences."
    )


def _model(source: ModelSource, dtype: torch.dtype, share_prefixes: bool) -> PreTrainedModel:
    if share_prefixes:
        return read_model(source.folder, "auto", ATTENTION)
    # Some families build constants, such as Gemma's embedding scale, in the dtype that they load in.
    read = partial(read_model, source.folder, dtype if dtype == torch.float32 else "auto")
    if source.config.model_type not in TESTED:
        return _compared_model(source, read)
    return read("eager" if needs_eager_attention(source.config) else None)


def towers_of(model: PreTrainedModel) -> list[nn.Module]:
    """Models for images or sound, inner ones first. Sharded apart, they are never gathered for text."""
    parts = [part for part in model.modules() if isinstance(part, PreTrainedModel)]
    text = {*layers_of(model), model.get_input_embeddings()}
    return [part for part in reversed(parts) if text.isdisjoint(part.modules())]


def _cast(module: nn.Module, frozen: torch.dtype, to_dither: dict[nn.Parameter, str]) -> None:
    """Trained weights are float32: an update of 1e-6 vanishes in bfloat16. Buffers are left alone."""
    for parameter in module.parameters():
        if not isinstance(parameter, DTensor):
            parameter.data = parameter.data.to(torch.float32 if parameter.requires_grad else frozen)
            if name := to_dither.pop(parameter, None):
                parameter.data = dithered(name, parameter.data)


def _checkpointed(forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    if not torch.is_grad_enabled():
        return forward(*args, **kwargs)
    return checkpoint(partial(forward, **kwargs), *args, use_reentrant=False, preserve_rng_state=False)


def load_policy(
    source: ModelSource,
    settings: ModelSettings,
    dtype: torch.dtype,
    trainable: bool = True,
    mesh: DeviceMesh | None = None,
    offload: bool = False,
    adapter: Adapter | None = None,
    dither: bool = False,
) -> Policy:
    """On the CPU, or sharded over `mesh`. With `offload`, the shards rest on the CPU."""
    torch.backends.cuda.enable_cudnn_sdp(False)  # It builds a plan for every new sequence length.
    share_prefixes = settings.share_prefixes and why_no_sharing(source.config) is None
    policy = Policy(_model(source, dtype, share_prefixes), dtype, share_prefixes)
    policy.requires_grad_(trainable)
    if trainable and settings.lora.rank:
        add_adapters(policy.model, settings.lora)
        if adapter:
            adapter.load_into(policy.model)
    if dither and dtype == torch.bfloat16 and not settings.lora.rank:
        policy.dithered = prepare_dither(policy, sharded=mesh is not None)
    to_dither = {policy.get_parameter(name): name for name in policy.dithered}
    layers = layers_of(policy.model)
    if trainable and settings.activation_checkpointing is True:
        # Transformers' own switch works only in training mode, which would bring dropout back.
        for layer in layers:
            layer.forward = partial(_checkpointed, layer.forward)
    # A layer at a time, so that no device or host ever holds the whole model in float32.
    for module in (*layers, *towers_of(policy.model), policy):
        _cast(module, dtype, to_dither)
        if mesh is not None:
            fully_shard(
                module,
                mesh=mesh,
                reshard_after_forward=True,
                mp_policy=MixedPrecisionPolicy(dtype, reduce_dtype=torch.float32, cast_forward_inputs=False),
                offload_policy=CPUOffloadPolicy(mesh.device_type == "cuda") if offload else OffloadPolicy(),
            )
    return policy.eval()
