"""One of reasoning-gym's generators: a question, one reply, and the package's own score."""

import inspect
import logging
import os
import re
from importlib.metadata import version
from typing import Any

from pydantic import PositiveInt

from craft.envs.base import Action, Environment, Observation, Play, tagged
from craft.envs.gym import FIRST_SEED
from craft.envs.reply import without_reasoning
from craft.episode import Task
from craft.errors import CraftError

log = logging.getLogger(__name__)

_EVALUATES = re.compile(r"\b(eval|exec|parse_expr|sympify)\(")
# These draw from sets of strings, whose order differs from process to process.
_HASH_ORDERED = ("isomorphic_strings", "polynomial_multiplication", "ransom_note")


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
            from reasoning_gym.factory import DATASETS, create_dataset
        except ImportError as error:
            raise CraftError(f"env=reasoning_gym needs pip install -e '.[gym]': {error}") from error
        if self._id not in DATASETS:
            raise CraftError(f"env.id={self._id} is none of reasoning-gym's: {', '.join(sorted(DATASETS))}.")
        if self._id in _HASH_ORDERED and not os.environ.get("PYTHONHASHSEED", "").isdigit():
            raise CraftError(f"Set PYTHONHASHSEED=0, or {self._id} has other questions in every process.")
        try:
            self._sets = {
                split: create_dataset(self._id, seed=FIRST_SEED[split], size=count, **self._options)
                for split, count in self._counts.items()
            }
        except (AssertionError, TypeError, ValueError) as error:
            known = ", ".join(
                n for n in DATASETS[self._id][1].__dataclass_fields__ if n not in ("seed", "size")
            )
            raise CraftError(f"env.options: {error}. {self._id} takes {known}.") from error
        if _EVALUATES.search(inspect.getsource(self._sets["test"].score_answer)):
            log.warning("The scorer of %s may evaluate a reply as Python. Run it in a sandbox.", self._id)

    def facts(self) -> dict[str, str]:
        options = repr(sorted(self._options.items()))
        return {"id": self._id, "options": options, "reasoning-gym": version("reasoning-gym")}

    def tasks(self, split: str) -> list[Task]:
        """Generators repeat themselves, so each question is kept once, and a test question only there."""
        if split not in self._sets:
            raise CraftError(f"env=reasoning_gym has no split {split!r}. It has train and test.")
        if split not in self._tasks:
            seen = {task.text for task in self.tasks("test")} if split == "train" else set()
            tasks = []
            for number, entry in enumerate(self._sets[split], 1):
                if entry["question"] not in seen:
                    seen.add(entry["question"])
                    tasks.append(Task(f"{split}/{number}", entry["question"], self._id, data=entry))
            if not tasks:
                raise CraftError(f"Every {self._id} question is in the test split. Lower env.test_tasks.")
            self._tasks[split] = tasks
        return self._tasks[split]

    def parse(self, response: str) -> Action:
        answer = tagged(response, self._tag) if self._tag else without_reasoning(response).strip()
        return Action(answer or "", valid=bool(answer))

    def play(self, task: Task) -> Play:
        answer = yield Observation("")
        score = float(self._sets["test"].score_answer(answer, task.data)) if answer else 0.0
        yield Observation("", reward=score, done=True, success=score >= 1, score=min(max(score, 0.0), 1.0))
