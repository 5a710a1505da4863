"""The work of `craft export`."""

import logging
import shutil
import zlib
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from omegaconf import DictConfig, OmegaConf
from safetensors import SafetensorError
from safetensors.torch import save_file
from transformers import AutoTokenizer, GenerationConfig, PreTrainedModel

from craft.commands.saved.model_config import complete_config, write_generation_config
from craft.commands.saved.run import SavedRun
from craft.config import config_errors
from craft.config.settings import ModelSettings
from craft.errors import CraftError
from craft.policy.lora import add_adapters, merge_adapters
from craft.policy.model import Policy
from craft.policy.reading import read_model
from craft.policy.source import ModelSource
from craft.policy.tokenizer import splits_alike, write_tokenizer
from craft.policy.weights import dither_adapted, stream_weights, trained_parameters
from craft.runs.checkpoint import restore_weights

log = logging.getLogger(__name__)


def write_model_folder(saved: SavedRun, config: DictConfig, out: Path, dtype: str, adapter: bool) -> None:
    """`out` appears whole, or not at all."""
    with config_errors("model"):
        settings = ModelSettings.model_validate(OmegaConf.to_container(config.model, resolve=True))
    if adapter and not settings.lora.rank:
        raise CraftError(f"adapter=true needs a LoRA run, and {saved.path} trained all the weights.")
    source = ModelSource.open(settings.path, revision=settings.revision, template=settings.given_template)
    saved.check_model(source, settings)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=f".{out.name}.partial-", dir=out.parent) as staging:
            folder = Path(staging, "model")
            folder.mkdir()
            stored = getattr(torch, dtype)
            if adapter:
                _write_adapter(_trained_model(saved, source, settings), source, stored, folder)
            else:
                trained = _write_model(_trained_model(saved, source, settings), source, stored, folder)
                _read_back(folder, stored, trained)
            write_generation_config(source, folder)
            _write_tokenizer(source, folder)
            # safetensors writes for the owner alone, and a server may run as another user.
            for weights in folder.glob("*.safetensors"):
                shutil.copymode(folder / "tokenizer_config.json", weights)
            folder.rename(out)  # Fails, rather than replaces, if `out` has been filled meanwhile.
    except (OSError, SafetensorError) as error:
        raise CraftError(f"Cannot write out={out}: {getattr(error, 'strerror', None) or error}") from error


def _trained_model(saved: SavedRun, source: ModelSource, settings: ModelSettings) -> PreTrainedModel:
    model = read_model(source.folder, torch.float32)
    if settings.lora.rank:
        add_adapters(model, settings.lora)
    restore_weights(Policy(model, torch.float32, share_prefixes=False), saved.checkpoint)
    return model


def _checksums(model: PreTrainedModel, dtype: torch.dtype) -> dict[str, int]:
    return {
        name: zlib.crc32(tensor.to(dtype).flatten().view(torch.uint8).numpy().data)
        for name, tensor in stream_weights(model)
    }


def _write_model(
    model: PreTrainedModel, source: ModelSource, dtype: torch.dtype, folder: Path
) -> dict[str, int]:
    """Returns the checksums that the folder's tensors must have."""
    if dtype == torch.bfloat16:
        dither_adapted(model)
    trained = _checksums(model, dtype)
    merge_adapters(model)
    model.generation_config = GenerationConfig()  # Replaced later: transformers will not save all it loads.
    model.to(dtype).save_pretrained(folder)
    complete_config(source, folder)
    return trained


def _write_tokenizer(source: ModelSource, folder: Path) -> None:
    write_tokenizer(source.tokenizer, folder)
    automatic = AutoTokenizer.from_pretrained(folder, trust_remote_code=False)
    if not splits_alike(automatic, source.tokenizer):
        log.warning(
            "AutoTokenizer loads this family's tokenizer as %s, which splits text differently from "
            "tokenizer.json. Load the export's tokenizer with PreTrainedTokenizerFast, as it was in "
            "training.",
            type(automatic).__name__,
        )


def _read_back(folder: Path, dtype: torch.dtype, trained: dict[str, int]) -> None:
    if wrong := sorted(_checksums(read_model(folder, dtype), dtype).items() ^ trained.items()):
        raise CraftError(
            f"Nothing was exported: {wrong[0][0]} had other values than the trained ones when the folder was "
            "read back."
        )


def _write_adapter(model: PreTrainedModel, base: ModelSource, dtype: torch.dtype, folder: Path) -> None:
    from peft import get_peft_model_state_dict

    config = model.peft_config["default"]
    config.base_model_name_or_path = base.name if base.commit else str(base.folder.resolve())
    config.revision = base.commit
    config.task_type, config.inference_mode = "CAUSAL_LM", True
    config.save_pretrained(folder)
    tensors = get_peft_model_state_dict(model, save_embedding_layers=False)
    if len(tensors) != len(trained_parameters(model)):
        raise CraftError("peft would leave out some of the adapters. Export them merged, with adapter=false.")
    save_file(
        {f"base_model.model.{name}": tensor.to(dtype).contiguous() for name, tensor in tensors.items()},
        folder / "adapter_model.safetensors",
        metadata={"format": "pt"},
    )
