"""Reads a folder's weights into transformers' own model."""

from pathlib import Path

import torch
from safetensors import SafetensorError
from transformers import AutoModelForCausalLM, PreTrainedModel
from transformers.utils.logging import set_tqdm_hook

from craft.errors import CraftError


def read_model(
    folder: Path, dtype: torch.dtype | str, attention: str | None = None, shapes_only: bool = False
) -> PreTrainedModel:
    """With `shapes_only`, the tensors are matched to the model and hold no values."""
    earlier = set_tqdm_hook(lambda bar, args, options: bar(*args, **options | {"disable": True}))
    try:
        model, report = AutoModelForCausalLM.from_pretrained(
            folder,
            dtype=dtype,
            attn_implementation=attention,
            device_map="meta" if shapes_only else None,
            trust_remote_code=False,
            ignore_mismatched_sizes=True,  # They are named below.
            output_loading_info=True,
        )
    except (OSError, RuntimeError, ImportError, SafetensorError) as error:
        raise CraftError(f"Cannot load the weights in {folder}: {error}") from error
    finally:
        set_tqdm_hook(earlier)
    if report["missing_keys"]:
        raise CraftError(f"The weights in {folder} lack {sorted(report['missing_keys'])[:3]}.")
    if report["mismatched_keys"]:
        name, stored, expected = min(report["mismatched_keys"])
        raise CraftError(
            f"The weights in {folder} do not fit its config.json: {name} has the shape {list(stored)}, "
            f"and should have {list(expected)}."
        )
    return model
