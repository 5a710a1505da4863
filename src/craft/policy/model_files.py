"""Which of a model's files transformers loads, and what the headers of its weights say."""

import json
import zipfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import Any

from safetensors import SafetensorError, safe_open

from craft.errors import printable
from craft.files.text import read_text

WEIGHTS = (
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
)
"""In transformers' order of choice."""
PROCESSOR_CONFIGS = ("processor_config.json", "preprocessor_config.json", "video_preprocessor_config.json")
"""vLLM needs them for a model with a vision tower."""
_SETTINGS = (
    "generation_config.json",
    "tokenizer.json",
    "tokenizer_config.json",
    "special_tokens_map.json",
    "added_tokens.json",
    "chat_template.jinja",
    "additional_chat_templates/*.jinja",
    *PROCESSOR_CONFIGS,
)
_OTHER_VOCABULARIES = ("vocab.json", "vocab.txt", "merges.txt", "tekken.json", "*.model", "*.tiktoken")
_QUANTISATION_KEYS = ("quantization_config", "compression_config", "quantization")
_QUANTISATION_FILES = ("hf_quant_config.json", "quantize_config.json", "quant_config.json")


def read_json(path: Path) -> dict[str, Any]:
    """Empty if there is no such file."""
    try:
        content = json.loads(read_text(path)) if path.is_file() else {}
    except json.JSONDecodeError as error:
        raise ValueError(f"{path.name} is not JSON: {error}") from error
    if not isinstance(content, dict):
        raise ValueError(f"{path.name} must hold a JSON object")
    return content


def write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=2, sort_keys=True) + "\n")


def _first_weights(files: Collection[str], config: dict[str, Any]) -> str | None:
    """The one file of weights, or the index of several."""
    named = config.get("transformers_weights")
    return next((name for name in ([named] if named else WEIGHTS) if name in files), None)


def small_files(files: Collection[str], config: dict[str, Any]) -> list[str]:
    """Those of `files` that are read before the weights."""
    patterns = _SETTINGS if "tokenizer.json" in files else _SETTINGS + _OTHER_VOCABULARIES
    index = [name for name in [_first_weights(files, config)] if name and name.endswith(".json")]
    return index + [
        name
        for name in sorted(files)
        if any(fnmatchcase(name, pattern) and name.count("/") == pattern.count("/") for pattern in patterns)
    ]


def weight_names(folder: Path, files: Collection[str], config: dict[str, Any]) -> list[str]:
    """The files that transformers would load. An index may name some that are not among `files`."""
    first = _first_weights(files, config)
    if first is None or not first.endswith(".json"):
        return [first] if first else []
    shards = sorted(set(read_json(folder / first).get("weight_map", {}).values()))
    if not shards or any(shard.startswith("/") or ".." in PurePosixPath(shard).parts for shard in shards):
        raise ValueError(f"{first} must have a weight_map that names files of this model")
    return shards


def why_damaged(path: Path) -> str | None:
    """From its header and length, as after a broken download or a clone without Git LFS."""
    try:
        if path.suffix == ".safetensors":
            with safe_open(path, "pt"):
                return None
        with path.open("rb") as stream:
            is_pickle = stream.read(1) == b"\x80"  # Torch's format before it took to zip files.
        return None if is_pickle or zipfile.is_zipfile(path) else "it is not a whole PyTorch file"
    except (SafetensorError, OSError) as error:
        return str(error)


def stored_dtypes(weights: Iterable[Path]) -> dict[str, str]:
    """Of the tensors in those of the files that are whole safetensors."""
    dtypes: dict[str, str] = {}
    for path in weights:
        with suppress(SafetensorError, OSError), safe_open(path, "pt") as file:
            dtypes |= {name: file.get_slice(name).get_dtype() for name in file.keys()}  # noqa: SIM118
    return dtypes


def signs_of_quantisation(files: Collection[str], config: dict[str, Any]) -> Iterator[str]:
    for part in (config, config.get("text_config") or {}):
        for key in filter(part.get, _QUANTISATION_KEYS):
            method = isinstance(part[key], dict) and part[key].get("quant_method")
            yield f"config.json has a {key}" + (f" for {printable(str(method))}" if method else "")
    yield from (f"it has a {name}" for name in _QUANTISATION_FILES if name in files)


def quantised_tensors(weights: Iterable[Path]) -> Iterator[str]:
    for name, dtype in stored_dtypes(weights).items():
        if name.endswith(("weight", "_blocks")) and dtype not in ("F16", "BF16", "F32", "F64"):
            yield f"{printable(name)} is stored as {dtype}"
