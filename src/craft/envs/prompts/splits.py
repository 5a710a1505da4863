"""The rows of `env.train` and `env.test`, as tasks."""

import json
import logging
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

from craft.envs.prompts.rows import PromptRow, Rows, read_prompts, sources_in
from craft.episode import Task, ToolSchema
from craft.errors import CraftError, printable
from craft.files.tables import column_name
from craft.seeding import derive_seed

log = logging.getLogger(__name__)

MAX_HELD_OUT = 1000


class Splits:
    def __init__(self, train: Rows | None, test: Rows | None, test_share: float) -> None:
        self._sources = {"train": sources_in(train), "test": sources_in(test)}
        if not any(self._sources.values()):
            raise CraftError("env=prompts needs env.train: a file whose rows have a prompt.")
        self._test_share = test_share

    @cached_property
    def _rows(self) -> dict[str, tuple[list[PromptRow], list[str]]]:
        return {split: read_prompts(split, sources) for split, sources in self._sources.items() if sources}

    @property
    def columns(self) -> list[str]:
        """Of any split, as they were written."""
        return list(dict.fromkeys(name for _, names in self._rows.values() for name in names))

    @property
    def shared_columns(self) -> list[str]:
        """Those that each split has, as `column_name` gives them."""
        first, *others = ([column_name(name) for name in names] for _, names in self._rows.values())
        return [name for name in dict.fromkeys(first) if all(name in names for names in others)]

    def show_first_row(self) -> None:
        """'4' is not 4, and a function that compares them never pays."""
        first = next(iter(self._rows.values()))[0][0]
        if first.columns:
            shown = ", ".join(f"{name}={value!r:.40}" for name, value in first.columns.items())
            log.info("%s", printable(f"From {first.where}, reward functions get {shown:.400}."))

    def tasks(self, tools: Sequence[ToolSchema]) -> dict[str, list[Task]]:
        splits: dict[str, list[Task]] = {"train": [], "test": []}
        splits |= {split: self._as_tasks(rows, tools) for split, (rows, _) in self._rows.items()}
        if self._sources["test"]:
            return splits
        # By the prompt alone: repeats fall on one side, and rows added or reordered move no other into test.
        draws = sorted({(derive_seed("test", task.template), task.template) for task in splits["train"]})
        if len(draws) < 2:
            raise CraftError("env.train has one prompt, so none can be held out. Add rows, or set env.test.")
        count = sum(draw < self._test_share * 2**63 for draw, _ in draws)
        held = {prompt for _, prompt in draws[: min(max(count, 1), MAX_HELD_OUT, len(draws) - 1)]}
        test = [task for task in splits["train"] if task.template in held]
        log.info(
            "There is no env.test, so %d of %d rows are held out for evaluation.",
            len(test),
            len(splits["train"]),
        )
        return {"train": [task for task in splits["train"] if task.template not in held], "test": test}

    def _as_tasks(self, rows: Sequence[PromptRow], tools: Sequence[ToolSchema]) -> list[Task]:
        tasks, uses = [], Counter[str]()
        for row in rows:
            messages = (
                [{"role": "user", "content": row.prompt}] if isinstance(row.prompt, str) else row.prompt
            )
            digest = f"{derive_seed(json.dumps(messages, sort_keys=True, default=str)):016x}"
            uses[digest] += 1
            name = digest if uses[digest] == 1 else f"{digest}#{uses[digest]}"
            kind = next((k for n in ("kind", "data_source") if isinstance(k := row.columns.get(n), str)), "")
            text = messages[-1]["content"]
            tasks.append(Task(name, text, kind.strip(), digest, row, messages, tools))
        return tasks
