"""The work of `craft export`."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from omegaconf import DictConfig, OmegaConf
from safetensors import SafetensorError
from safetensors.torch import save_file
from transformers import GenerationConfig, PreTrainedModel

from craft.config import config_errors
from craft.config.settings import ModelSettings
from craft.errors import CraftError
from craft.policy.loading import load_policy
from craft.policy.source import ModelSource
from craft.runs.checkpoint import restore_weights
from craft.saved.run import SavedRun


def write_model_folder(saved: SavedRun, config: DictConfig, out: Path, dtype: str, adapter: bool) -> None:
    """`out` appears whole, or not at all."""
    with config_errors("model"):
        settings = ModelSettings.model_validate(OmegaConf.to_container(config.model, resolve=True))
    if adapter and not settings.lora.rank:
        raise CraftError(f"adapter=true needs a LoRA run, and {saved.path} trained all the weights.")
    source = ModelSource.open(settings.path)
    saved.check_model(source, settings)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=f".{out.name}.partial-", dir=out.parent) as staging:
            folder = Path(staging, "model")
            folder.mkdir()
            plain = settings.model_copy(update={"share_prefixes": False, "activation_checkpointing": False})
            policy = load_policy(source, plain, torch.float32)
            restore_weights(policy, saved.checkpoint)
            if adapter:
                _write_adapter(policy.model, settings.path, getattr(torch, dtype), folder)
            else:
                _write_model(policy.model, source, getattr(torch, dtype), folder)
            source.tokenizer.save_pretrained(folder)
            # safetensors writes for the owner alone, and a server may run as another user.
            for weights in folder.glob("*.safetensors"):
                shutil.copymode(folder / "tokenizer_config.json", weights)
            folder.rename(out)  # Fails, rather than replaces, if `out` has been filled meanwhile.
    except (OSError, SafetensorError) as error:
        raise CraftError(f"Cannot write out={out}: {getattr(error, 'strerror', None) or error}") from error


def _write_model(model: PreTrainedModel, source: ModelSource, dtype: torch.dtype, folder: Path) -> None:
    for name, module in list(model.named_modules()):
        if hasattr(module, "base_layer"):
            module.merge()
            model.set_submodule(name, module.base_layer)
    # The base's file is copied as it is: transformers refuses to save some that it loads.
    model.generation_config = GenerationConfig(eos_token_id=sorted(source.end_ids) or None)
    model.to(dtype).save_pretrained(folder)
    if (generation := source.folder / "generation_config.json").is_file():
        shutil.copyfile(generation, folder / generation.name)


def _write_adapter(model: PreTrainedModel, base: str, dtype: torch.dtype, folder: Path) -> None:
    from peft import get_peft_model_state_dict

    config = model.peft_config["default"]
    config.base_model_name_or_path = (
        str(local.resolve()) if (local := Path(base).expanduser()).is_dir() else base
    )
    config.task_type, config.inference_mode = "CAUSAL_LM", True
    config.save_pretrained(folder)
    tensors = get_peft_model_state_dict(model, save_embedding_layers=False)
    save_file(
        {f"base_model.model.{name}": tensor.to(dtype).contiguous() for name, tensor in tensors.items()},
        folder / "adapter_model.safetensors",
        metadata={"format": "pt"},
    )
