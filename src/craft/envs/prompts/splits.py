"""The rows of `env.train` and `env.test`, as tasks."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product

from craft.envs.prompts.identities import about_the_task, differing, digest, question_of, with_cells
from craft.envs.prompts.rows import PromptRow, Table, read_tables, trimmed_text
from craft.envs.prompts.sources import Rows, sources_in
from craft.episode import Task, ToolSchema
from craft.errors import CraftError, printable
from craft.files.tables import column_name
from craft.seeding import derive_seed

log = logging.getLogger(__name__)

MAX_HELD_OUT = 1000
_DRAWN_TASKS = 64
_PICTURE_COLUMNS = ("image", "images")
_PICTURE_FILE = re.compile(r"^(data:image|https?:)|\.(png|jpe?g|gif|webp|bmp|tiff?)$", re.IGNORECASE)

Offer = Sequence[ToolSchema] | Callable[[PromptRow], Sequence[ToolSchema]]
"""The tools that can be run: the same for all rows, or by the row."""


class Splits:
    def __init__(
        self,
        train: Rows | None,
        test: Rows | None,
        test_share: float,
        typed_columns: bool = False,
        prompt_column: str = "prompt",
    ) -> None:
        self._column = column = column_name(prompt_column)
        self._sources = {
            "train": sources_in(train, "train", column),
            "test": sources_in(test, "test", column),
        }
        if not any(self._sources.values()):
            raise CraftError(
                "env=prompts needs env.train: a file or a list with at least one row of a prompt."
            )
        self._test_share, self._typed_columns = test_share, typed_columns

    @cached_property
    def _tables(self) -> dict[str, Table]:
        return read_tables(self._sources, self._typed_columns, self._column)

    @property
    def rows(self) -> list[PromptRow]:
        """Of both splits."""
        return [row for table in self._tables.values() for row in table.rows]

    @property
    def columns(self) -> list[str]:
        """Of any split, as they were written."""
        return list(dict.fromkeys(name for table in self._tables.values() for name in table.names))

    @property
    def shared_columns(self) -> list[str]:
        """Those that each split has, as `column_name` gives them."""
        first, *others = ([column_name(name) for name in table.names] for table in self._tables.values())
        return [name for name in dict.fromkeys(first) if all(name in names for names in others)]

    def show_first_row(self) -> None:
        """'4' is not 4, and a function that compares them never pays."""
        first = next(iter(self._tables.values())).rows[0]
        if first.columns:
            shown = ", ".join(f"{name}={value!r:.40}" for name, value in first.columns.items())
            log.info("%s", printable(f"From {first.where}, reward functions get {shown:.400}."))

    def tasks(self, tools: Offer) -> dict[str, list[Task]]:
        """`tools` are those of `env.tools`."""
        self._refuse_pictures()
        return {split: self._as_tasks(rows, tools) for split, rows in self._rows.items()}

    def _as_tasks(self, rows: Sequence[PromptRow], tools: Offer) -> list[Task]:
        tasks, uses, state = [], Counter[str](), self._state_columns
        cells = {*state, *about_the_task(map(column_name, self.columns))}
        for row in rows:
            uses[row.digest] += 1
            name = row.digest if uses[row.digest] == 1 else f"{row.digest}#{uses[row.digest]}"
            kind = next((k for n in ("kind", "data_source") if isinstance(k := row.columns.get(n), str)), "")
            text, offered = trimmed_text(row.messages[-1]["content"]), _offered(row, tools)
            shown = question_of(row, offered)
            alike = {"identity": with_cells(shown, row, cells), "question": with_cells(shown, row, state)}
            tasks.append(
                Task(
                    name,
                    text,
                    kind.strip(),
                    row.digest,
                    row,
                    row.messages,
                    offered,
                    row.chat_options,
                    **alike,
                )
            )
        return tasks

    @cached_property
    def _state_columns(self) -> list[str]:
        """Those that make one prompt into different questions. Here the prompt is all that the model gets."""
        return []

    def _is_picture(self, cell: object) -> bool:
        return not (cell is None or (isinstance(cell, str | list) and not cell))

    def _refuse_pictures(self) -> None:
        for row in self.rows:
            for fields, name in product([row.columns, *row.messages], _PICTURE_COLUMNS):
                if self._is_picture(fields.get(name)):
                    raise CraftError(
                        f"{row.where} has a picture under `{name}`, and craft shows a model only text. "
                        "If the task can be solved without it, remove or rename that column."
                    )

    def digests(self, tools: Offer = ()) -> dict[str, str]:
        """By name, of all that training reads from its rows. Their format and their place do not count."""
        rows = self._rows["train"]
        offered = [list(_offered(row, tools)) for row in rows]
        digests = {"prompts": digest(map(_as_shown, rows))}
        if any(offered):  # Templates print a schema's keys in their order.
            digests["tools"] = digest(map(repr, offered))
        if any(row.chat_options for row in rows):
            digests["template options"] = digest(row.chat_options for row in rows)
        filled = {name for row in rows for name, value in row.columns.items() if value is not None}
        for name in sorted(filled - {"tools", "chat_template_kwargs"}):
            digests[f"column {name}"] = digest(row.columns.get(name) for row in rows)
        return digests

    @cached_property
    def _rows(self) -> dict[str, list[PromptRow]]:
        splits = {split: self._tables[split].rows if some else [] for split, some in self._sources.items()}
        if self._sources["test"]:
            return splits
        # By the prompt alone: repeats fall on one side, and rows added or reordered move no other into test.
        draws = sorted({(derive_seed("test", row.digest), row.digest) for row in splits["train"]})
        if len(draws) < 2:
            raise CraftError("env.train has one prompt, so none can be held out. Add rows, or set env.test.")
        count = sum(draw < self._test_share * 2**63 for draw, _ in draws)
        held = {prompt for _, prompt in draws[: min(max(count, 1), MAX_HELD_OUT, len(draws) - 1)]}
        test = [row for row in splits["train"] if row.digest in held]
        log.info(
            "There is no env.test, so %d of %d rows are held out for evaluation.",
            len(test),
            len(splits["train"]),
        )
        return {"train": [row for row in splits["train"] if row.digest not in held], "test": test}


class AgentSplits(Splits):
    """A program gets the whole row, so rows with one prompt may be different tasks."""

    @cached_property
    def _state_columns(self) -> list[str]:
        splits = [table.rows for table in self._tables.values()]
        state = self._read_by_the_program(about_the_task(self.shared_columns))
        if len({with_cells(question_of(row, ()), row, state) for row in self.rows}) > 1:
            return state
        return differing(self.shared_columns, splits)  # Only an id can say what to play.

    def _read_by_the_program(self, columns: list[str]) -> list[str]:
        return differing(columns, [table.rows for table in self._tables.values()])

    def _is_picture(self, cell: object) -> bool:
        """Other text may name a container's image."""
        return bool(_PICTURE_FILE.search(cell)) if isinstance(cell, str) else super()._is_picture(cell)


class EnvironmentSplits(AgentSplits):
    """An environment's `reset` makes the task from all of a row, so prompts may be alike or absent."""

    def __init__(
        self,
        train: Rows | None,
        test: Rows | None,
        test_share: float,
        typed_columns: bool,
        prompt_column: str,
    ) -> None:
        if train is None and test is None:
            train = [{}] * _DRAWN_TASKS
        super().__init__(train, test, test_share, typed_columns, prompt_column)

    @cached_property
    def _tables(self) -> dict[str, Table]:
        tables = read_tables(self._sources, self._typed_columns, self._column, needs_prompt=False)
        return {
            split: replace(table, rows=list(map(_named_by_all, table.rows)))
            for split, table in tables.items()
        }

    @cached_property
    def _rows(self) -> dict[str, list[PromptRow]]:
        if self._sources["test"] or len({row.digest for row in self.rows}) > 1:
            return super()._rows
        log.info(
            "All rows are alike, so none is held out. The environment's reset must draw the tasks, for "
            "training and for evaluation."
        )
        return {"train": self.rows, "test": self.rows[:_DRAWN_TASKS]}

    def _read_by_the_program(self, columns: list[str]) -> list[str]:
        return columns

    def tasks(self, tools: Offer) -> dict[str, list[Task]]:
        """Where a split's rows are all alike, `reset` draws the tasks, and each draw is one of its own."""
        splits = super().tasks(tools)
        for split, tasks in splits.items():
            if len(tasks) > 1 and len({task.identity for task in tasks}) == 1:
                splits[split] = [replace(task, identity=f"{split}/{task.id}", question="") for task in tasks]
        return splits


def _named_by_all(row: PromptRow) -> PromptRow:
    filled = {name: cell for name, cell in row.columns.items() if cell is not None}
    return replace(row, digest=f"{derive_seed(row.digest, digest([filled])):016x}")


def _offered(row: PromptRow, offer: Offer) -> Sequence[ToolSchema]:
    """A row's own tools replace those of `env.tools`, which must then be able to answer each."""
    tools = offer(row) if callable(offer) else offer
    if row.tools is None:
        return tools
    known = {tool["function"]["name"]: tool for tool in tools}
    for tool in row.tools:
        name = tool if isinstance(tool, str) else tool.get("function", tool)["name"]
        if name not in known and (known or isinstance(tool, str)):
            raise CraftError(
                f"{row.where}: the column tools offers {name}, and env.tools has no function of that name. "
                "Add one, or rename the column if it is not meant for the model."
            )
    return [known[tool] if isinstance(tool, str) else tool for tool in row.tools]


def _as_shown(row: PromptRow) -> object:
    """A text prompt's completion is text too, and a call's arguments are printed in their order."""
    messages = [message | {"tool_calls": repr(message.get("tool_calls"))} for message in row.messages]
    return isinstance(row.prompt, str), messages
