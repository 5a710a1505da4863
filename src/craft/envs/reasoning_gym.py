"""A generator of reasoning-gym's, or a mixture: a question, one reply, and the package's own score."""

import os
from collections import Counter
from dataclasses import replace
from importlib.metadata import version
from itertools import cycle, islice
from typing import Any

from pydantic import BaseModel, ConfigDict, PositiveFloat, PositiveInt

from craft.config.composing import config_errors
from craft.envs.base import Action, Environment, Observation, Play, tagged
from craft.envs.inert_answers import guarded_scorer
from craft.envs.reply import without_reasoning
from craft.envs.seeded import FIRST_SEED, RandomState
from craft.episode import Task
from craft.errors import CraftError

# These draw from sets of strings, whose order differs from process to process.
_HASH_ORDERED = ("isomorphic_strings", "polynomial_multiplication", "ransom_note")
_MIXTURE = "composite"


class _Part(BaseModel):
    """One generator of a mixture."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)
    name: str
    weight: PositiveFloat = 1.0
    config: dict[str, Any] = {}


class _Mixture(BaseModel):
    model_config = ConfigDict(extra="forbid")
    datasets: list[_Part]


class ReasoningGym(Environment):
    def __init__(
        self,
        id: str,
        options: dict[str, Any],
        train_tasks: PositiveInt,
        test_tasks: PositiveInt,
        answer_tag: str | None,
    ) -> None:
        self._id, self._options, self._tag = id, options, answer_tag
        self._counts = {"train": train_tasks, "test": test_tasks}
        self._tasks: dict[str, list[Task]] = {}
        self.stop = (f"</{answer_tag}>",) if answer_tag else ()

    def prepare(self) -> None:
        try:
            from reasoning_gym.composite import DatasetSpec
        except ImportError as error:
            raise CraftError(f"env=reasoning_gym needs pip install -e '.[gym]': {error}") from error
        options = self._options
        if self._id == _MIXTURE:
            with config_errors("env.options"):
                parts = _Mixture(**options).datasets
            for number, part in enumerate(parts):  # Alone first, so that a fault is named by its own key.
                key = f"env.options.datasets.{number}"
                _generator(part.name, part.config, "test", 1, f"{key}.name", f"{key}.config")
            options = {"datasets": [DatasetSpec(**dict(part)) for part in parts]}
        self._sets = {
            split: _generator(self._id, options, split, count, "env.id", "env.options")
            for split, count in self._counts.items()
        }
        generators = self._sets["test"].datasets if self._id == _MIXTURE else {self._id: self._sets["test"]}
        self._scorers = {name: guarded_scorer(generator) for name, generator in generators.items()}

    def facts(self) -> dict[str, str]:
        options = repr(sorted(self._options.items()))
        return {"id": self._id, "options": options, "reasoning-gym": version("reasoning-gym")}

    def tasks(self, split: str) -> list[Task]:
        """Generators repeat themselves, so each question is kept once, and a test question only there."""
        if split not in self._sets:
            raise CraftError(f"env=reasoning_gym has no split {split!r}. It has train and test.")
        if split not in self._tasks:
            with RandomState(FIRST_SEED[split]).active():  # A few generators draw from the global ones.
                drawn = [self._task(f"{split}/{n}", entry) for n, entry in enumerate(self._sets[split], 1)]
            self._tasks[split] = self._for_training(drawn) if split == "train" else _distinct(drawn, set())
        return self._tasks[split]

    def _task(self, id: str, entry: dict[str, Any]) -> Task:
        generator = entry["metadata"]["source_dataset"] if self._id == _MIXTURE else self._id
        return Task(id, entry["question"], generator, data=entry, identity=entry["question"])

    def _for_training(self, drawn: list[Task]) -> list[Task]:
        tasks = _distinct(drawn, {task.text for task in self.tasks("test")})
        repeats = []
        for generator, count in Counter(task.kind for task in drawn).items():
            own = [task for task in tasks if task.kind == generator]
            if not own:
                raise CraftError(f"Every {generator} question is in the test split. Lower env.test_tasks.")
            if self._id == _MIXTURE:  # A generator with few questions repeats them, to keep its weight.
                repeats += [
                    replace(task, id=f"{task.id}/repeat-{number}", template=task.id)
                    for number, task in enumerate(islice(cycle(own), count - len(own)), 1)
                ]
        return tasks + repeats

    def parse(self, response: str) -> Action:
        answer = tagged(response, self._tag) if self._tag else without_reasoning(response).strip()
        return Action(answer or "", valid=bool(answer))

    def play(self, task: Task) -> Play:
        answer = yield Observation("")
        score = float(self._scorers[task.kind](answer, task.data)) if answer else 0.0
        yield Observation("", reward=score, done=True, success=score >= 1, score=min(max(score, 0.0), 1.0))


def _generator(
    name: str, options: dict[str, Any], split: str, size: int, name_key: str, options_key: str
) -> Any:
    from reasoning_gym.factory import DATASETS, create_dataset

    if name not in DATASETS:
        raise CraftError(
            f"{name_key}={name} is none of reasoning-gym's generators. They are: "
            f"{', '.join(sorted(DATASETS))}."
        )
    if name in _HASH_ORDERED and not os.environ.get("PYTHONHASHSEED", "").isdigit():
        raise CraftError(
            f"Set PYTHONHASHSEED=0 in the shell. Without it, {name} generates different questions in every "
            "process."
        )
    if fixed := sorted(options.keys() & {"seed", "size"}):
        raise CraftError(
            f"Remove {options_key}.{fixed[0]}: each split has seeds of its own, "
            "and env.train_tasks and env.test_tasks say how many."
        )
    try:
        with RandomState(FIRST_SEED[split]).active():
            return create_dataset(name, seed=FIRST_SEED[split], size=size, **options)
    except (AssertionError, AttributeError, TypeError, ValueError) as error:
        known = ", ".join(n for n in DATASETS[name][1].__dataclass_fields__ if n not in ("seed", "size"))
        raise CraftError(f"{options_key}: {error}. {name} takes {known}.") from error


def _distinct(tasks: list[Task], taken: set[str]) -> list[Task]:
    """The first task with each question that is not taken."""
    first: dict[str, Task] = {}
    for task in tasks:
        if task.text not in taken:
            first.setdefault(task.text, task)
    return list(first.values())
