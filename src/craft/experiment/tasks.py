"""A run's tasks. Each split is read once."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from craft.config.released import TASK_DATA
from craft.config.settings import Settings
from craft.envs import Environment, Task
from craft.envs.tasks import fixed_sample, is_held_out, read_split, without_evaluated
from craft.errors import CraftError
from craft.runs.evaluations import digest_of


@dataclass(frozen=True, eq=False, repr=False)
class Tasks:
    env: Environment
    train_split: list[Task]
    evaluation_split: list[Task]
    trained: list[Task]
    evaluated: list[Task]

    @cached_property
    def evaluated_digest(self) -> str:
        return digest_of(self.evaluated)

    @cached_property
    def trained_digests(self) -> dict[str, object]:
        tasks = self.trained
        described = {
            "text": _digest(task.text for task in tasks),
            "kind": _digest(task.kind for task in tasks),
        }
        if answers := [repr(task.data) for task in tasks if _are_texts(task.data)]:
            described["answers"] = _digest(answers)
        return {
            "training tasks": f"{len(tasks)} ({_digest(task.id for task in tasks)})",
            TASK_DATA: self.env.digests() or described,
        }


def _are_texts(data: object) -> bool:
    return isinstance(data, list | tuple) and all(isinstance(part, str) for part in data)


def _digest(texts: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(texts).encode(errors="replace")).hexdigest()[:8]


def read_tasks(settings: Settings, env: Environment, trains: bool = True) -> Tasks:
    """`env` has been prepared."""
    train_split = read_split(env, settings.rollout.train_split) if trains else []
    return choose_tasks(settings, env, train_split, read_split(env, settings.evaluation.split))


def choose_tasks(
    settings: Settings, env: Environment, train_split: list[Task], evaluation_split: list[Task]
) -> Tasks:
    holdout = settings.rollout.holdout
    trained = [task for task in train_split if not (holdout and is_held_out(task, holdout))]
    if train_split and not trained:
        raise CraftError(f"rollout.holdout={holdout} leaves no task to train on.")
    if trained and not (settings.rollout.train_on_test or env.published_splits):
        trained = without_evaluated(trained, evaluation_split)
    evaluated = fixed_sample(evaluation_split, settings.evaluation.max_tasks)
    return Tasks(env, train_split, evaluation_split, trained, evaluated)
