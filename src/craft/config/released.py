"""The keys that have come since a run was stored, each with the value that does what was done without it."""

from collections.abc import Mapping
from typing import Any

from craft.config.settings import TRANSFORMERS_SAMPLER, VLLM_SAMPLER

TASK_DATA = "the data of the training tasks"
"""A part of a run's identity that the first two releases did not store."""
TASKS = "evaluated_tasks"
"""The entry of a run's config that tells its evaluation's tasks from others. Older runs lack it."""
_SEARCH, _SHOP = "craft.envs.search.", "craft.envs.webshop."
_TEACHER = {"weights": "self", "hint": "skills", "path": None, "ema_rate": 0.05}
_ADDED: dict[str, Mapping[str, object]] = {
    "model": {"chat_template": None},
    "teacher": _TEACHER | {"hint_column": "privileged_context"},
    "prompt": {"mode": "single", "system": None, "hint_place": "message"},
    "rollout": {"stop_at_action": True, "ahead": 0, "train_on_test": True},
    "update": {"even_mini_batches": False, "keep_gathered": False, "dither": False},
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
    "craft.envs.gym.Gym": {"run_replies": True},
    "craft.envs.openenv.OpenEnv": {"check_options": False},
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
    method = stored.get("method")
    config.setdefault(
        "entropy_weight", method.get("entropy_weight", 0.001) if isinstance(method, dict) else 0.001
    )
    return config


def upgraded_identity(stored: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    return {"teacher": _TEACHER if now["teacher"] else {}, TASK_DATA: now[TASK_DATA]} | dict(stored)
