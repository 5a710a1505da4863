"""env=prompts: the model answers a row's prompt, calling tools if it has any, and functions score that."""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from craft.envs.base import Action, Environment, Observation, Play, Progress
from craft.envs.prompts.functions import Functions, listed, name_of
from craft.envs.prompts.rewards import Rewards
from craft.envs.prompts.rows import Rows
from craft.envs.prompts.splits import Splits
from craft.envs.prompts.tools import Tools
from craft.envs.reply import Reply, without_reasoning
from craft.episode import Episode, Task
from craft.errors import CraftError


class Prompts(Environment):
    """Rows with a `prompt`, and functions that score the replies.

    Rows are a list of dicts, a data set, a function that returns rows, or the names of files.
    A reward or a tool is a function, or its name as `module.function`.

        Prompts([{"prompt": "Say hi."}, ...], reward=lambda completions: ["hi" in c for c in completions])
    """

    stop = ()

    def __init__(
        self,
        train: Rows | None = None,
        test: Rows | None = None,
        test_share: Annotated[float, Field(gt=0, lt=1)] = 0.1,
        reward: Functions | None = None,
        reward_weights: list[float] | None = None,
        success_at: float = 1.0,
        tools: Functions | None = None,
        tool_timeout: PositiveFloat = 30,
        tool_output_characters: PositiveInt = 4000,
        tool_threads: NonNegativeInt = 16,
    ) -> None:
        self._splits = Splits(train, test, test_share)
        self._rewards = Rewards(listed(reward), reward_weights, success_at)
        self._tool_functions, self._tool_limits = listed(tools), (tool_timeout, tool_output_characters)
        self.threads = tool_threads if tools else 0

    def prepare(self) -> None:
        self.tasks("train")
        self._rewards.load(self._splits.shared_columns)
        self._splits.show_first_row()

    def tasks(self, split: str) -> Sequence[Task]:
        if split not in self._tasks:
            raise CraftError(f"env=prompts has the splits train and test, not {split!r}.")
        return self._tasks[split]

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
        self._rewards.load(self._splits.shared_columns)
        return self._rewards.judge(episodes, self._splits.columns, progress)

    def facts(self) -> dict[str, str]:
        tools = ", ".join(map(name_of, self._tool_functions))
        return {"reward": str(self._rewards)} | ({"tools": tools} if tools else {})

    @cached_property
    def _tools(self) -> Tools:
        return Tools(self._tool_functions, *self._tool_limits)

    @cached_property
    def _tasks(self) -> dict[str, list[Task]]:
        return self._splits.tasks(self._tools.schemas)
