"""A model's files: all that can be known of it without loading its weights."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from huggingface_hub import snapshot_download
from transformers import (
    MODEL_FOR_CAUSAL_LM_MAPPING,
    AutoConfig,
    AutoTokenizer,
    PreTrainedConfig,
    PreTrainedTokenizerBase,
)

from craft.errors import CraftError
from craft.files.text import read_text

_SMALL_FILES = ["*.json", "*.txt", "*.jinja", "*.model", "*.tiktoken"]
_WEIGHT_FILES = ("*.safetensors", "pytorch_model*.bin")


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
        if not (folder / "config.json").is_file():
            raise CraftError(f"model.path={name} has no config.json, so it is not a Hugging Face model.")
        try:
            config = AutoConfig.from_pretrained(folder, trust_remote_code=False)
            tokenizer = AutoTokenizer.from_pretrained(folder, trust_remote_code=False)
            generation = folder / "generation_config.json"
            ends = json.loads(read_text(generation)).get("eos_token_id") if generation.is_file() else None
        except (OSError, ValueError, KeyError) as error:
            raise CraftError(f"Cannot read the model at {name}: {error}") from error
        if type(config) not in MODEL_FOR_CAUSAL_LM_MAPPING:
            raise CraftError(
                f"model.path={name} is a {config.model_type} model, not a causal language model."
            )
        end_ids = {tokenizer.eos_token_id, *(ends if isinstance(ends, list) else [ends])} - {None}
        source = cls(folder, config, tokenizer, frozenset(end_ids))
        if weights and not source.weight_files():
            raise CraftError(f"model.path={name} has no weights ({' or '.join(_WEIGHT_FILES)}).")
        return source

    @cached_property
    def _vocabulary(self) -> int:
        return len(self.tokenizer)

    @property
    def outputs(self) -> int:
        """The ids that the model gives a probability, which may be more than the tokenizer has."""
        return self.config.get_text_config().vocab_size

    def decode(self, ids: Sequence[int], special: bool = False) -> str:
        """Models pad their vocabulary past the tokenizer's; such ids have no text."""
        return self.tokenizer.decode(
            [i for i in ids if i < self._vocabulary], skip_special_tokens=not special
        )

    def weight_files(self) -> list[Path]:
        return next((files for pattern in _WEIGHT_FILES if (files := sorted(self.folder.glob(pattern)))), [])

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
