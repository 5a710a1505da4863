"""env=prompts: the model answers a row's prompt, calling tools if it has any, and functions score that."""

import json
import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Annotated

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from craft.envs.base import Action, Environment, Observation, Play, Progress
from craft.envs.prompts.rewards import Reward, call_rewards
from craft.envs.prompts.rows import PromptRow, read_prompts
from craft.envs.prompts.tools import Tools
from craft.envs.reply import Reply, without_reasoning
from craft.episode import Episode, Task
from craft.errors import CraftError, printable
from craft.files.tables import column_name
from craft.seeding import derive_seed

log = logging.getLogger(__name__)

MAX_HELD_OUT = 1000
Names = str | list[str]


def _listed(names: Names | None) -> list[str]:
    return [names] if isinstance(names, str) else names or []


class Prompts(Environment):
    stop = ()

    def __init__(
        self,
        train: Names | None = None,
        test: Names | None = None,
        test_share: Annotated[float, Field(gt=0, lt=1)] = 0.1,
        reward: Names | None = None,
        reward_weights: list[float] | None = None,
        success_at: float = 1.0,
        tools: Names | None = None,
        tool_timeout: PositiveFloat = 30,
        tool_output_characters: PositiveInt = 4000,
        tool_threads: NonNegativeInt = 16,
    ) -> None:
        self._sources = {"train": _listed(train), "test": _listed(test)}
        self._reward_names, self._tool_names = _listed(reward), _listed(tools)
        if not train and not test:
            raise CraftError("env=prompts needs env.train: a file whose rows have a prompt.")
        if not self._reward_names:
            raise CraftError("env=prompts needs env.reward: a function, as module.function.")
        if len(set(self._reward_names)) < len(self._reward_names):
            raise CraftError("env.reward names a function twice. Use env.reward_weights.")
        self._weights = [1.0] * len(self._reward_names) if reward_weights is None else reward_weights
        if len(self._weights) != len(self._reward_names):
            raise CraftError("env.reward_weights must have one weight for each function in env.reward.")
        self._test_share, self._success_at = test_share, success_at
        self._tool_limits = tool_timeout, tool_output_characters
        self.threads = tool_threads if tools else 0

    def prepare(self) -> None:
        first: PromptRow = next(tasks for tasks in self._splits.values() if tasks)[0].data
        self._rewards  # noqa: B018
        if first.columns:  # '4' is not 4, and a function that compares them never pays.
            shown = ", ".join(f"{name}={value!r:.40}" for name, value in first.columns.items())
            log.info("%s", printable(f"From {first.where}, reward functions get {shown:.400}."))

    def tasks(self, split: str) -> Sequence[Task]:
        if split not in self._splits:
            raise CraftError(f"env=prompts has the splits train and test, not {split!r}.")
        return self._splits[split]

    def parse(self, response: str) -> Action:
        answer = Reply(without_reasoning(response))
        answer.message, answer.problem = getattr(response, "message", {}), getattr(response, "problem", "")
        return Action(answer, valid=not answer.problem)

    def play(self, task: Task) -> Play:
        reply = yield Observation("")
        while isinstance(reply, Reply) and (results := self._tools.answer(reply)):
            reply = yield Observation("\n\n".join(result["content"] for result in results), messages=results)
        yield Observation("", done=True)

    def judge(self, episodes: Sequence[Episode], progress: Progress) -> Sequence[Episode | None]:
        """All in one call of each function, also those that ran out of turns or tokens."""
        columns = dict.fromkeys(name for _, names in self._rows.values() for name in names)
        values, logged = call_rewards(self._rewards, episodes, columns, progress)
        short = [name.rpartition(".")[2] for name in self._reward_names]
        labels = short if len(set(short)) == len(short) else self._reward_names
        judged: list[Episode | None] = []
        for episode, own in zip(episodes, zip(*values, strict=True), strict=True):
            terms = zip(labels, self._weights, own, strict=True)
            apply = [(label, weight, value) for label, weight, value in terms if value is not None]
            if not apply:
                judged.append(None)
                continue
            figures = episode.figures | {f"reward/{label}": value for label, _, value in apply}
            figures |= {f"logged/{name}": value for name, value in logged.items()}
            total = sum(weight * value for _, weight, value in apply)
            success = apply[0][2] >= self._success_at
            judged.append(replace(episode, reward=total, success=success, figures=figures))
        return judged

    def facts(self) -> dict[str, str]:
        terms = (
            f"{weight:g} x {name}" for weight, name in zip(self._weights, self._reward_names, strict=True)
        )
        return {"reward": " + ".join(terms)} | (
            {"tools": ", ".join(self._tool_names)} if self._tool_names else {}
        )

    @cached_property
    def _tools(self) -> Tools:
        return Tools(self._tool_names, *self._tool_limits)

    @cached_property
    def _rewards(self) -> list[Reward]:
        """A column that a function needs must be in each split."""
        first, *others = ([column_name(name) for name in names] for _, names in self._rows.values())
        shared = [name for name in dict.fromkeys(first) if all(name in names for names in others)]
        return [Reward(name, shared) for name in self._reward_names]

    @cached_property
    def _rows(self) -> dict[str, tuple[list[PromptRow], list[str]]]:
        return {split: read_prompts(split, sources) for split, sources in self._sources.items() if sources}

    @cached_property
    def _splits(self) -> dict[str, list[Task]]:
        splits: dict[str, list[Task]] = {"train": [], "test": []}
        splits |= {split: self._as_tasks(rows) for split, (rows, _) in self._rows.items()}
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

    def _as_tasks(self, rows: Sequence[PromptRow]) -> list[Task]:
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
            tasks.append(Task(name, text, kind.strip(), digest, row, messages, self._tools.schemas))
        return tasks
