"""Which models may take which fast path."""

from transformers import PreTrainedConfig

# Models whose layers mix tokens only in attention, and whose logits are a plain projection.
_ARCHITECTURES = ("llama", "qwen2", "qwen3")


def why_no_sharing(config: PreTrainedConfig) -> str | None:
    if config.model_type not in _ARCHITECTURES:
        return f"it is a {config.model_type} model, and sharing covers {', '.join(_ARCHITECTURES)}"
    if "sliding_attention" in (getattr(config, "layer_types", None) or ()):
        return "it has sliding-window attention"
    if (getattr(config, "rope_parameters", None) or {}).get("rope_type") in ("dynamic", "longrope"):
        return "its rotary embedding depends on the length of the batch"
    return None
