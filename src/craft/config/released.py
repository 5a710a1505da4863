"""What an earlier release did not store, each with the value that does what was done without it."""

from collections.abc import Mapping
from typing import Any

from craft.config import flatten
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
_HEADLINES = {f"{_SEARCH}SearchQA": "success_macro", f"{_SHOP}WebShop": "score", f"{_SHOP}ToyShop": "score"}
# An environment, one of its facts with a value, and what the environment would now say of that.
_CAVEATS = {
    (f"{_SEARCH}SearchQA", "retriever", "bm25"): (
        "Passages came from BM25, and SDAR's from E5, so scores do not compare with the published ones."
    ),
    (f"{_SHOP}WebShop", "nouns", "approximate"): (
        "Nouns were approximated without spaCy, so some rewards differ from WebShop's own."
    ),
}


def upgraded_config(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A run's stored config, as this release would have stored it. The file may be damaged."""
    flat = flatten(stored)
    env, sampler = str(flat.get("env._target_")), str(flat.get("sampler._target_"))
    added = _ADDED | {
        "evaluation": {"samples": 1, "headline": _HEADLINES.get(env, "success")},
        "env": _ADDED_TO_ENV.get(env, {}),
        "sampler": _ADDED_TO_SAMPLER.get(sampler, {}),
    }
    config = dict(stored)
    for name, keys in added.items():
        if isinstance(own := stored.get(name, {}), dict):
            config[name] = {**keys, **own}
    caveats = [
        text
        for (target, fact, value), text in _CAVEATS.items()
        if (target, value) == (env, flat.get(f"facts.{fact}"))
    ]
    return {"entropy_weight": flat.get("method.entropy_weight", 0.001), "caveats": caveats} | config


def upgraded_identity(stored: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    return {"teacher": _TEACHER if now["teacher"] else {}, TASK_DATA: now[TASK_DATA]} | dict(stored)
