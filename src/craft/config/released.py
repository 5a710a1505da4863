"""Lets a run that release 0.1 began go on under the settings that it had."""

import logging
from collections.abc import Mapping
from typing import Any

from omegaconf import DictConfig, OmegaConf

from craft.config.composing import flatten
from craft.config.settings import AUTO_SAMPLER, TRANSFORMERS_SAMPLER, VLLM_SAMPLER

log = logging.getLogger(__name__)

TASK_DATA = "the data of the training tasks"
"""A part of a run's identity that the first two releases did not store."""
_ANY, _SEARCH, _SHOP = "", "craft.envs.search.", "craft.envs.webshop."
# Defaults that have changed what a run does: the key, the environments, and today's default.
_CHANGED = (
    ("update.even_mini_batches", _ANY, True),
    ("update.micro_batch_tokens", _ANY, "auto"),
    ("update.keep_gathered", _ANY, "auto"),
    ("prompt.require_think", _SEARCH, False),
    ("evaluation.before_training", _SEARCH, False),
    ("env.penalise_chinese", _SHOP, True),
)
_TEACHER = {"weights": "self", "hint": "skills", "path": None, "ema_rate": 0.05}
# Keys that have come since, each with the value that does what was done without it.
_ADDED: dict[str, Mapping[str, object]] = {
    "teacher": _TEACHER | {"hint_column": "privileged_context"},
    "prompt": {"mode": "single", "system": None, "hint_place": "message"},
    "rollout": {"stop_at_action": True, "ahead": 0},
    "update": {"even_mini_batches": False, "keep_gathered": False},
    "evaluation": {"samples": 1},
    "choices": {"teacher": "self", "base": None},
}
_ADDED_TO_ENV: dict[str, Mapping[str, object]] = {
    "craft.envs.prompts.Prompts": {
        "prompt_column": "prompt",
        "typed_columns": False,
        "check_tool_types": True,
        "answer_malformed_calls": True,
    },
    f"{_SEARCH}SearchQA": {"passages": "text"},
    f"{_SHOP}WebShop": {"penalise_chinese": False, "train_on_test": False},
    f"{_SHOP}ToyShop": {"penalise_chinese": False},
}
# `sampler=auto` once stored its choice without arguments.
_ADDED_TO_SAMPLER: dict[str, Mapping[str, object]] = {
    TRANSFORMERS_SAMPLER: {"max_batch": 64},
    VLLM_SAMPLER: {"tensor_parallel": 1, "memory_fraction": None, "engine": {}},
}


def _added_to(node: object, added: Mapping[str, Mapping[str, object]]) -> Mapping[str, object]:
    return added.get(str(node.get("_target_")), {}) if isinstance(node, dict) else {}


def upgraded_config(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A run's stored config, with the keys that it lacks."""
    config = dict(stored)
    for_env = _added_to(stored.get("env"), _ADDED_TO_ENV)
    for_sampler = _added_to(stored.get("sampler"), _ADDED_TO_SAMPLER)
    for name, added in (*_ADDED.items(), ("env", for_env), ("sampler", for_sampler)):
        if isinstance(own := stored.get(name, {}), dict):
            config[name] = {**added, **own}
    return config


def began_in_first_release(entry: Mapping[str, Any]) -> bool:
    """`entry` is a checkpoint's `craft` entry, or empty for a new run."""
    return entry.get("first_release", bool(entry))


def held_settings(config: DictConfig, entry: Mapping[str, Any]) -> dict[str, Any]:
    """The run's own values, for the keys at which `config` has today's default and the run had another."""
    stored = flatten(upgraded_config(entry["config"])) if began_in_first_release(entry) else {}
    return {
        key: stored.get(key)
        for key, envs, now in (_CHANGED if stored else ())
        if str(stored.get("env._target_")).startswith(envs)
        and OmegaConf.select(config, key) == now != stored.get(key)
    }


def _hold_vllm_in_float32(config: DictConfig, entry: Mapping[str, Any]) -> None:
    """`sampler=auto` once took vLLM for float32 passes too."""
    stored = flatten(entry.get("config", {}))
    had_vllm = stored.get("sampler._target_") == VLLM_SAMPLER
    in_float32 = config.trainer.precision == stored.get("trainer.precision") in ("32-true", 32)
    left_open = config.sampler.get("_target_") == AUTO_SAMPLER and config.trainer.accelerator != "cpu"
    if had_vllm and in_float32 and left_open:
        log.info("The sampler stays vLLM, as it was when this run began.")
        own = {key: config.sampler[key] for key in _ADDED_TO_SAMPLER[VLLM_SAMPLER]}
        config.sampler = {"_target_": VLLM_SAMPLER, **own}


def hold_settings(config: DictConfig, entry: Mapping[str, Any]) -> None:
    _hold_vllm_in_float32(config, entry)
    for key, had in held_settings(config, entry).items():
        log.info("%s stays %s, as it was when this run began.", key, had)
        OmegaConf.update(config, key, had)


def upgraded_identity(stored: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    return {"teacher": _TEACHER if now["teacher"] else {}, TASK_DATA: now[TASK_DATA]} | dict(stored)
