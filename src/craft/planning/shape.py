"""A model's sizes, from its config alone."""

from copy import deepcopy
from dataclasses import dataclass, replace

import torch
from torch import nn
from transformers import AutoModelForCausalLM, PreTrainedConfig, PreTrainedModel

from craft.config.settings import ModelSettings
from craft.policy.families import needs_eager_attention, why_no_sharing, widest_layer
from craft.policy.loading import layers_of, towers_of
from craft.policy.lora import add_adapters


def _count(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def _size(config: PreTrainedConfig, *names: str) -> int:
    """The first that the config has. Families name them differently."""
    return next((size for name in names if isinstance(size := getattr(config, name, None), int) and size), 0)


def _read_by_text(model: PreTrainedModel) -> list[nn.Parameter]:
    """All but the weights of towers for images or sound."""
    towers = {weight for tower in towers_of(model) for weight in tower.parameters()}
    return [parameter for parameter in model.parameters() if parameter not in towers]


@dataclass(frozen=True)
class Shape:
    """Counts of parameters, and widths for one token in one layer."""

    parameters: int
    trained: int
    updated: int
    """The trained ones that get a gradient: a vision tower's do not."""
    root: int
    """Outside the layers and towers: the embeddings and the output layer."""
    layer: int
    largest: int
    layers: int
    hidden: int
    mlp: int
    """With experts, those that a token passes through, together."""
    experts: int
    """How many those are."""
    normed: int
    """All the norms' inputs."""
    queries: int
    keys: int
    eager_heads: int
    """Heads whose scores are written out, where attention is not fused."""
    recurrent: int
    """The values of linear attention."""
    vocabulary: int
    shares_prefixes: bool

    @classmethod
    def of(cls, config: PreTrainedConfig, settings: ModelSettings) -> "Shape":
        with torch.device("meta"):
            model = AutoModelForCausalLM.from_config(deepcopy(config), trust_remote_code=False)
            if settings.lora.rank:
                add_adapters(model, settings.lora)
        layers, used, text = layers_of(model), _read_by_text(model), widest_layer(config)
        vocabulary, hidden = model.get_input_embeddings().weight.shape
        heads = _size(text, "num_attention_heads") or 1
        head = _size(text, "head_dim") or hidden // heads
        queries, keys = heads * head, (_size(text, "num_key_value_heads") or heads) * head
        dense = _size(text, "intermediate_size") or 4 * hidden
        experts = _size(text, "num_experts_per_tok", "top_k_experts")
        routed = experts * (_size(text, "moe_intermediate_size") or dense)
        shared = dense if _size(text, "top_k_experts") else _size(text, "shared_expert_intermediate_size")

        def normed(layer: nn.Module) -> int:
            names = (name for name, part in layer.named_modules() if "Norm" in type(part).__name__)
            return sum(
                {"q_norm": queries, "k_norm": keys, "v_norm": keys}.get(name[-6:], hidden) for name in names
            )

        return cls(
            parameters=_count(model),
            trained=sum(parameter.numel() for parameter in model.parameters() if parameter.requires_grad),
            updated=sum(parameter.numel() for parameter in used if parameter.requires_grad),
            root=sum(parameter.numel() for parameter in used) - sum(map(_count, layers)),
            layer=max(map(_count, layers), default=0),
            largest=max(parameter.numel() for parameter in model.parameters()),
            layers=len(layers),
            hidden=hidden,
            mlp=routed + shared if experts else dense,
            experts=experts,
            normed=max(map(normed, layers), default=0),
            queries=queries,
            keys=keys,
            eager_heads=heads * needs_eager_attention(config),
            recurrent=_size(text, "linear_num_value_heads") * _size(text, "linear_value_head_dim"),
            vocabulary=vocabulary,
            shares_prefixes=settings.share_prefixes and why_no_sharing(config) is None,
        )

    @classmethod
    def of_frozen(cls, config: PreTrainedConfig, settings: ModelSettings) -> "Shape":
        plain = settings.model_copy(update={"lora": settings.lora.model_copy(update={"rank": 0})})
        return replace(cls.of(config, plain), trained=0, updated=0)

    @property
    def checkpoint_bytes(self) -> int:
        """Float32 weights and two moments."""
        return 4 * self.trained + 8 * self.updated
