"""A resolved run never changes, and other settings make a new one."""

from dataclasses import FrozenInstanceError

import pytest

from craft.config import compose
from craft.envs import Environment, Task
from craft.experiment import resolve, with_settings


class Overlapping(Environment):
    play = None

    def __init__(self):
        self.read = []

    def tasks(self, split):
        self.read.append(split)
        return [Task(name, name, data=name) for name in ("ab" if split == "train" else "b")]


def test_other_settings_leave_the_run_as_it_was_and_read_no_task_again():
    env, splits = Overlapping(), ["rollout.train_split=train", "evaluation.split=test"]
    first = resolve(compose(["experiment=smoke", "method=grpo", *splits]), env=env)
    second = with_settings(first, {"steps": 9, "rollout": {"train_on_test": True}})
    assert (first.settings.steps, first.config.steps, second.settings.steps) == (4, 4, 9)
    assert [[task.id for task in run.train_tasks] for run in (first, second)] == [["a"], ["a", "b"]]
    assert env.read == ["train", "test"]
    with pytest.raises(FrozenInstanceError):
        first.method = None
