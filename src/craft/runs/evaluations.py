"""Which evaluations of a run may be set against each other."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from craft.config import flatten
from craft.config.released import TASKS, upgraded_config
from craft.episode import Task
from craft.errors import CraftError
from craft.files.secrets import nameless
from craft.files.text import read_text
from craft.runs.checkpoint import differences

_SETTINGS = (
    "evaluation.temperature",
    "evaluation.samples",
    "rollout.max_turns",
    "rollout.max_response_tokens",
    "rollout.stop_at_action",
    "prompt.mode",
    "prompt.system",
    "prompt.template",
    "prompt.history",
    "prompt.max_tokens",
    "model.chat_options",
    "model.chat_template",
    "env.success_at",
)


def digest_of(tasks: Sequence[Task]) -> str:
    """Of what the tasks ask and what counts as right. Their order and their file do not count."""

    def described(task: Task) -> str:
        shown = [task.id, task.text, task.kind]
        try:
            data = getattr(task.data, "columns", task.data)
            return json.dumps([*shown, data], sort_keys=True, default=lambda value: type(value).__name__)
        except (TypeError, ValueError):
            return repr(shown)

    text = "\n".join(sorted(map(described, tasks)))
    return f"{len(tasks)} ({hashlib.sha256(text.encode(errors='replace')).hexdigest()[:8]})"


def _played_the_same(figures: Mapping[str, float], outcomes: Path, tasks: Sequence[Task]) -> bool:
    """For a run of an earlier release, which stored at most the ids of the tasks that it did not lose."""
    lost = figures.get("val/lost_episodes", 0)
    try:
        played = set(json.loads(read_text(outcomes))["val"]["task_id"])
    except (CraftError, ValueError, KeyError, TypeError):
        return 0 <= len(tasks) - figures.get("val/tasks", len(tasks)) <= lost
    return played <= {task.id for task in tasks} and len(tasks) - len(played) <= lost


def changes_since(
    entry: Mapping[str, Any], config: Mapping[str, Any], tasks: Sequence[Task], outcomes: Path
) -> list[str]:
    """What sets today's evaluation apart from a checkpoint's. `outcomes` are those of its last one."""
    stored, evaluations = upgraded_config(entry["config"]), entry.get("evaluations")
    if not evaluations:
        return []
    before, now = (
        {key: value for key, value in flatten(nameless(side)).items() if key.startswith(_SETTINGS)}
        for side in (stored, config)
    )
    if TASKS in stored:
        same_tasks = stored[TASKS] == config[TASKS]
    else:
        same_tasks = _played_the_same(evaluations[max(evaluations)], outcomes, tasks)
    return ["its tasks are others"] * (not same_tasks) + differences(before, now)


def retired_name(metric: str, step: int) -> str:
    """Of a figure that was measured in another way than those after `step`."""
    prefix, slash, name = metric.partition("/")
    return f"{prefix}_until_{step}/{name}" if slash and prefix in ("val", "val_with_skills") else metric
