"""A model's files: all that can be known of it without loading its weights."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from huggingface_hub import snapshot_download
from huggingface_hub.errors import StrictDataclassError
from safetensors import SafetensorError, safe_open
from transformers import (
    MODEL_FOR_CAUSAL_LM_MAPPING,
    AutoConfig,
    AutoTokenizer,
    PreTrainedConfig,
    PreTrainedTokenizerBase,
)

from craft.errors import CraftError, printable
from craft.files.text import read_text
from craft.policy.families import is_causal
from craft.policy.special_tokens import control_ids, end_ids, special_ids

_SMALL_FILES = ["*.json", "*.txt", "*.jinja", "*.model", "*.tiktoken"]
_WEIGHT_FILES = ("*.safetensors", "pytorch_model*.bin")
_QUANTISATION_KEYS = ("quantization_config", "compression_config", "quantization")
_QUANTISATION_FILES = ("hf_quant_config.json", "quantize_config.json", "quant_config.json")


def _from_hub(name: str, weights: bool) -> Path:
    try:
        folder = Path(snapshot_download(name, allow_patterns=_SMALL_FILES))
        for pattern in _WEIGHT_FILES if weights else ():
            snapshot_download(name, allow_patterns=[pattern])
            if any(folder.glob(pattern)):
                break
    except Exception as error:  # The hub client raises its own, httpx's and the OS's errors.
        reason = str(error).strip().partition("\n")[0]
        raise CraftError(
            f"model.path={name} is not a folder, and the Hugging Face hub did not supply it: {reason}"
        ) from error
    return folder


def _read_json(path: Path) -> dict[str, Any]:
    content = json.loads(read_text(path)) if path.is_file() else {}
    if not isinstance(content, dict):
        raise ValueError(f"{path.name} must hold a JSON object")
    return content


def _stored_dtypes(folder: Path) -> dict[str, str]:
    """From the headers of the safetensors files that transformers reads. Loading names a damaged one."""
    dtypes: dict[str, str] = {}
    for path in folder.glob("model*.safetensors"):
        with suppress(SafetensorError, OSError), safe_open(path, "pt") as file:
            dtypes |= {name: file.get_slice(name).get_dtype() for name in file.keys()}  # noqa: SIM118
    return dtypes


def _signs_of_quantisation(folder: Path, config: dict[str, Any]) -> Iterator[str]:
    for part in (config, config.get("text_config") or {}):
        for key in filter(part.get, _QUANTISATION_KEYS):
            method = isinstance(part[key], dict) and part[key].get("quant_method")
            yield f"config.json has a {key}" + (f" for {printable(str(method))}" if method else "")
    yield from (f"it has a {name}" for name in _QUANTISATION_FILES if (folder / name).is_file())
    for name, dtype in _stored_dtypes(folder).items():
        if name.endswith(("weight", "_blocks")) and dtype not in ("F16", "BF16", "F32", "F64"):
            yield f"{printable(name)} is stored as {dtype}"


@dataclass(frozen=True)
class ModelSource:
    folder: Path
    config: PreTrainedConfig
    tokenizer: PreTrainedTokenizerBase
    end_ids: frozenset[int]
    """The only thing taken from the model's generation config."""

    @classmethod
    def open(cls, name: str, weights: bool = True) -> "ModelSource":
        """A folder or a hub name. Without `weights`, none are downloaded."""
        folder = Path(name).expanduser()
        if not folder.is_dir():
            if name.startswith(("/", ".", "~")) or name.count("/") > 1 or folder.exists():
                raise CraftError(f"model.path={name} is not a folder.")
            folder = _from_hub(name, weights)
        if (folder / "adapter_config.json").is_file():
            raise CraftError(f"model.path={name} is a peft adapter. Merge it into its base model first.")
        if not (folder / "config.json").is_file():
            if any(folder.glob("*.gguf")):
                raise CraftError(f"model.path={name} holds quantised GGUF files. Use the original weights.")
            raise CraftError(f"model.path={name} has no config.json, so it is not a Hugging Face model.")
        try:
            written = _read_json(folder / "config.json")
            if sign := next(_signs_of_quantisation(folder, written), None):
                raise CraftError(
                    f"model.path={name} is quantised ({sign}), and such weights cannot be trained. "
                    "Use a copy in bfloat16 or float32."
                )
            config = AutoConfig.from_pretrained(folder, trust_remote_code=False)
            tokenizer = AutoTokenizer.from_pretrained(folder, trust_remote_code=False)
            ends = end_ids(tokenizer, written, _read_json(folder / "generation_config.json"))
        except (OSError, ValueError, KeyError, TypeError, AttributeError, StrictDataclassError) as error:
            raise CraftError(f"Cannot read the model at {name}: {error}") from error
        if type(config) not in MODEL_FOR_CAUSAL_LM_MAPPING or not is_causal(config):
            raise CraftError(
                f"model.path={name} is a {config.model_type} model, not a causal language model."
            )
        source = cls(folder, config, tokenizer, ends)
        if weights and not source.weight_files():
            raise CraftError(f"model.path={name} has no weights ({' or '.join(_WEIGHT_FILES)}).")
        return source

    @cached_property
    def _vocabulary(self) -> int:
        return len(self.tokenizer)

    @cached_property
    def _control_ids(self) -> frozenset[int]:
        return control_ids(self.tokenizer, self.end_ids)

    @cached_property
    def keeps_special_tokens(self) -> bool:
        """Whether `decode` reads any as text."""
        return bool(special_ids(self.tokenizer) - self._control_ids)

    @property
    def outputs(self) -> int:
        """The ids that the model gives a probability, which may be more than the tokenizer has."""
        return self.config.get_text_config().vocab_size

    def decode(self, ids: Sequence[int], special: bool = False) -> str:
        """End and control tokens show only with `special`. Tags always do, even those that are special.

        Models pad their vocabulary past the tokenizer's; such ids have no text.
        """
        hidden = () if special else self._control_ids
        return self.tokenizer.decode([i for i in ids if i < self._vocabulary and i not in hidden])

    def weight_files(self) -> list[Path]:
        return next((files for pattern in _WEIGHT_FILES if (files := sorted(self.folder.glob(pattern)))), [])

    @cached_property
    def stored_names(self) -> frozenset[str]:
        """Empty unless the weights are safetensors."""
        return frozenset(_stored_dtypes(self.folder))

    def fingerprint(self) -> str:
        """Tells sets of weights apart wherever they lie, from 64 samples of each file."""
        digest = hashlib.sha256()
        for path in self.weight_files():
            size = path.stat().st_size
            with path.open("rb") as stream:
                for sample in range(64):
                    stream.seek(size * sample // 64)
                    digest.update(stream.read(1 << 16))
        return digest.hexdigest()[:16]
