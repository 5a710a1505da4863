"""Which tasks a step gets. A pure function of the seed and the step, so a resume needs no state."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from craft.envs import Environment, Task
from craft.errors import CraftError
from craft.seeding import derive_seed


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
    return tasks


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
