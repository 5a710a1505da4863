"""What differs between model families, as far as their configs show it."""

from transformers import PreTrainedConfig

# Models whose layers mix tokens only in attention, and whose logits are a plain projection.
_ARCHITECTURES = ("llama", "qwen2", "qwen3")
_TESTED_TEXT_ONLY = (
    *_ARCHITECTURES,
    *("qwen3_moe", "qwen3_5", "qwen3_5_text", "gemma2", "gemma3_text", "gemma4_text"),
    *("mistral", "mixtral", "phi3", "gpt_oss"),
)
TESTED = (*_TESTED_TEXT_ONLY, "gemma3", "gemma4")
"""As in docs/reference/models.md. Any other family is compared with the library's plain pass as it loads."""

_NO_OUTPUT_LAYER_IN_VLLM = ("gemma2", "gemma3n_text", "cohere", "cohere2", "cohere2_moe")


def _rope_type(config: PreTrainedConfig) -> str | None:
    return (getattr(config.get_text_config(), "rope_parameters", None) or {}).get("rope_type")


def why_no_sharing(config: PreTrainedConfig) -> str | None:
    if config.model_type not in _ARCHITECTURES:
        return f"it is a {config.model_type} model, and sharing covers {', '.join(_ARCHITECTURES)}"
    if "sliding_attention" in (getattr(config, "layer_types", None) or ()):
        return "it has sliding-window attention"
    if _rope_type(config) in ("dynamic", "longrope"):
        return "its rotary embedding depends on the length of the batch"
    return None


def needs_eager_attention(config: PreTrainedConfig) -> bool:
    """PyTorch's fused attention has no sinks, and transformers drops a cap on scores without a word."""
    return config.model_type == "gpt_oss" or bool(
        getattr(config.get_text_config(), "attn_logit_softcapping", None)
    )


def is_causal(config: PreTrainedConfig) -> bool:
    text = config.get_text_config()
    both_ways = getattr(text, "use_bidirectional_attention", None) in (True, "all")
    return not (config.is_encoder_decoder or both_ways or getattr(text, "is_causal", None) is False)


def may_leave_weights_unused(config: PreTrainedConfig) -> bool:
    """As a vision tower is by text. DDP must then look for them, or it waits for their gradients."""
    return config.model_type not in _TESTED_TEXT_ONLY


def usable_context(config: PreTrainedConfig) -> int | None:
    """Past its first context, LongRoPE scores a token by the longest sequence that shares its batch."""
    text = config.get_text_config()
    if _rope_type(config) == "longrope":
        return text.rope_parameters["original_max_position_embeddings"]
    return getattr(text, "max_position_embeddings", None)


def why_no_vllm(config: PreTrainedConfig) -> str | None:
    if config.model_type == "gpt_oss":  # Its loader writes them into stand-ins, which are thrown away.
        return "vLLM cannot replace the experts and attention sinks of a running gpt-oss model"
    return None


def vllm_has_output_layer(config: PreTrainedConfig) -> bool:
    """Otherwise it reads the embedding, and refuses a tensor under the output layer's name."""
    return config.get_text_config().model_type not in _NO_OUTPUT_LAYER_IN_VLLM


def widest_layer(config: PreTrainedConfig) -> PreTrainedConfig:
    """The text config. Where layers differ, as in Gemma 4, it refuses to name one size for all."""
    text = config.get_text_config()
    if not text.is_heterogeneous:
        return text
    return max(text.per_layer_config, key=lambda layer: getattr(layer, "head_dim", None) or 0)
