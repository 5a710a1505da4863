"""Low-rank adapters, through peft. It is imported on use, as it takes a second."""

from contextlib import AbstractContextManager

import torch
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
