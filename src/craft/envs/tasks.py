"""Which tasks are trained on, and which a step gets. Pure functions, so a resume needs no state."""

import json
import logging
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from craft.envs.base import Environment
from craft.episode import Task
from craft.errors import CraftError
from craft.seeding import derive_seed

log = logging.getLogger(__name__)


def read_split(env: Environment, split: str) -> list[Task]:
    tasks = list(env.tasks(split))
    if not tasks:
        raise CraftError(f"The split {split!r} of {type(env).__name__} has no tasks.")
    if not all(isinstance(task, Task) for task in tasks):
        raise CraftError(f"{type(env).__name__}.tasks must return craft.envs.Task objects.")
    repeated, count = Counter(task.id for task in tasks).most_common(1)[0]
    if count > 1:
        raise CraftError(
            f"The split {split!r} has {count} tasks with the id {repeated!r}. Give each task an id of its "
            "own."
        )
    if env.published_splits:
        return [replace(task, identity="", question="") for task in tasks]
    return [task if task.identity else replace(task, identity=_identity(task)) for task in tasks]


def evenly_spaced(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).split())


def _identity(task: Task) -> str:
    """Where `data` is absent or cannot be compared, the id may be all that tells two games apart."""
    try:
        state = json.dumps(task.data, sort_keys=True, default=asdict)
    except (TypeError, ValueError, RecursionError):
        state = "null"
    shown = evenly_spaced(task.text), repr(task.messages), repr(task.tools), task.kind
    return f"{derive_seed(*shown, state, task.id if state == 'null' else ''):016x}"


def question_in(task: Task) -> str:
    return task.question or task.identity or f"{task.id} {task.text}"


def without_evaluated(tasks: Sequence[Task], evaluated: Sequence[Task]) -> list[Task]:
    """All of them, if that would leave none."""
    asked = set(map(question_in, evaluated))
    kept = [task for task in tasks if question_in(task) not in asked] or list(tasks)
    if left_out := len(tasks) - len(kept):
        log.info("%d of %d training tasks are also evaluated, so they are left out.", left_out, len(tasks))
    return kept


def is_held_out(task: Task, share: float) -> bool:
    """The OOD split. It depends on the template alone, never on the run's seed."""
    return derive_seed("holdout", task.template or task.id) < share * 2**63


def fixed_sample(tasks: Sequence[Task], size: int | None) -> list[Task]:
    """The same tasks for every seed, spread over the split."""
    if size is None or size >= len(tasks):
        return list(tasks)
    return sorted(tasks, key=lambda task: derive_seed("sample", task.id))[:size]


@lru_cache(maxsize=2)
def _shuffled(count: int, seed: int, epoch: int) -> NDArray[np.int64]:
    return np.random.default_rng(derive_seed(seed, "tasks", epoch)).permutation(count)


def tasks_for_step(tasks: Sequence[Task], step: int, count: int, seed: int) -> list[Task]:
    """Every task comes once before any comes again."""
    places = (divmod(drawn, len(tasks)) for drawn in range((step - 1) * count, step * count))
    return [tasks[_shuffled(len(tasks), seed, epoch)[place]] for epoch, place in places]
