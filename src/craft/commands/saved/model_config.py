"""An export's config files, which transformers 4 must read as transformers 5 does."""

import shutil
from pathlib import Path
from typing import Any

from craft.policy.model_files import PROCESSOR_CONFIGS, read_json, write_json
from craft.policy.source import ModelSource

# They name files of the base, which an export does not have.
_NOT_INHERITED = ("_name_or_path", "auto_map", "transformers_weights")
_OUTSIDE_ROPE_SCALING = ("rope_theta", "partial_rotary_factor")


def _older_rope_keys(rope: dict[str, Any]) -> dict[str, Any]:
    """Release 4 passes over `rope_parameters`, and takes its own defaults without a word."""
    keys = {key: rope[key] for key in _OUTSIDE_ROPE_SCALING if key in rope}
    if rope.get("rope_type", "default") != "default":
        keys["rope_scaling"] = {key: value for key, value in rope.items() if key not in keys}
    return keys


def _for_both_releases(saved: dict[str, Any], base: dict[str, Any]) -> dict[str, Any]:
    """`saved`, with the keys that release 5 has renamed under their earlier names too."""
    if base.get("model_type") != saved.get("model_type"):
        base = {}
    config = {key: value for key, value in (base | saved).items() if key not in _NOT_INHERITED}
    rope = saved.get("rope_parameters") or {}
    if saved.get("model_type") == "gemma3_text":
        config["rope_local_base_freq"] = rope["sliding_attention"]["rope_theta"]
        rope = rope["full_attention"]
    config |= _older_rope_keys(rope)
    if base.get("rope_scaling"):  # Some families accept it in one spelling only.
        config["rope_scaling"] = base["rope_scaling"]
    if saved.get("model_type") == "qwen3_moe" and "num_local_experts" in saved:
        config["num_experts"] = saved["num_local_experts"]
    if "dtype" in saved:
        config["torch_dtype"] = saved["dtype"]
    for key, part in saved.items():
        if isinstance(part, dict) and "model_type" in part:
            config[key] = _for_both_releases(part, {"model_type": part["model_type"]} | (base.get(key) or {}))
    return config


def complete_config(source: ModelSource, folder: Path) -> None:
    """`folder` has the config.json that transformers saved."""
    saved, base = (read_json(place / "config.json") for place in (folder, source.folder))
    write_json(folder / "config.json", _for_both_releases(saved, base))
    for name in PROCESSOR_CONFIGS:
        if (source.folder / name).is_file():
            shutil.copyfile(source.folder / name, folder / name)


def write_generation_config(source: ModelSource, folder: Path) -> None:
    """The base's, with every token that ended a reply in training: `generate` looks for them only here."""
    name, ends = "generation_config.json", sorted(source.end_ids)
    base = read_json(source.folder / name)
    if base.get("eos_token_id") in (ends, *(ends if len(ends) == 1 else ())):
        shutil.copyfile(source.folder / name, folder / name)
    else:
        base.pop("_from_model_config", None)  # With it, release 4 may go back to config.json.
        write_json(folder / name, base | {"eos_token_id": ends or None})
