"""Lets a run that release 0.1 began go on under the settings that it had."""

import logging
from collections.abc import Mapping
from typing import Any

from omegaconf import DictConfig, OmegaConf

from craft.config.composing import flatten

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
    "rollout": {"stop_at_action": True},
    "update": {"even_mini_batches": False, "keep_gathered": False},
    "evaluation": {"samples": 1},
    "choices": {"teacher": "self", "base": None},
}
_ADDED_TO_ENV: dict[str, Mapping[str, object]] = {
    f"{_SEARCH}SearchQA": {"passages": "text"},
    f"{_SHOP}WebShop": {"penalise_chinese": False, "train_on_test": False},
    f"{_SHOP}ToyShop": {"penalise_chinese": False},
}


def upgraded_config(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A run's stored config, with the keys that it lacks."""
    env, config = stored.get("env"), dict(stored)
    for_env = _ADDED_TO_ENV.get(str(env.get("_target_")), {}) if isinstance(env, dict) else {}
    for name, added in (*_ADDED.items(), ("env", for_env)):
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


def hold_settings(config: DictConfig, entry: Mapping[str, Any]) -> None:
    for key, had in held_settings(config, entry).items():
        log.info("%s stays %s, as it was when this run began.", key, had)
        OmegaConf.update(config, key, had)


def upgraded_identity(stored: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    return {"teacher": _TEACHER if now["teacher"] else {}, TASK_DATA: now[TASK_DATA]} | dict(stored)
