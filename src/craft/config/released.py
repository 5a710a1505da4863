"""Lets a run that release 0.1 began go on under the settings that it had."""

import logging
from collections.abc import Mapping
from typing import Any

from omegaconf import DictConfig, OmegaConf

from craft.config import flatten

log = logging.getLogger(__name__)

_ANY, _SEARCH, _SHOP = "", "craft.envs.search.", "craft.envs.webshop."
# Defaults that have changed what a run does: the key, the environments, its value then, and its default now.
_CHANGED = (
    ("update.even_mini_batches", _ANY, False, True),
    ("prompt.require_think", _SEARCH, True, False),
    ("evaluation.before_training", _SEARCH, True, False),
    ("env.penalise_chinese", _SHOP, False, True),
)
_TEACHER = {"weights": "self", "hint": "skills", "path": None, "ema_rate": 0.05}


def began_in_first_release(entry: Mapping[str, Any]) -> bool:
    """`entry` is a checkpoint's `craft` entry, or empty for a new run."""
    return entry.get("first_release", bool(entry))


def hold_settings(config: DictConfig, entry: Mapping[str, Any]) -> None:
    """Where `config` has today's default and the run had another value, it gets the run's."""
    stored = flatten(entry["config"]) if began_in_first_release(entry) else {}
    for key, envs, then, now in _CHANGED if stored else ():
        had = stored.get(key, then)
        if str(stored.get("env._target_")).startswith(envs) and OmegaConf.select(config, key) == now != had:
            log.info("%s stays %s, as it was when this run began.", key, had)
            OmegaConf.update(config, key, had)


def upgraded_identity(stored: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    return {"teacher": _TEACHER if now["teacher"] else {}} | dict(stored)
