"""env=prompts: the model answers a row's prompt, calling tools if it has any, and functions score that."""

from collections.abc import Callable, Sequence
from functools import cached_property, wraps
from typing import Annotated, ParamSpec

from pydantic import ConfigDict, Field, NonNegativeInt, PositiveFloat, PositiveInt, validate_call

from craft.config import config_errors
from craft.envs.base import Action, Environment, Observation, Play, StepCount
from craft.envs.prompts.functions import Function, Functions, listed, name_of
from craft.envs.prompts.messages import read_hint
from craft.envs.prompts.rewards import Rewards
from craft.envs.prompts.rows import Rows
from craft.envs.prompts.splits import Splits
from craft.envs.prompts.tools import ToolRules, Tools
from craft.envs.reply import Reply, without_reasoning
from craft.episode import Episode, Hint, Task
from craft.errors import CraftError
from craft.files.tables import column_name

Arguments = ParamSpec("Arguments")


def _checked(constructor: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """Arguments that come from Python get the checks that a config's do."""
    validated = validate_call(config=ConfigDict(allow_inf_nan=False))(constructor)

    @wraps(constructor)
    def checked(*given: Arguments.args, **named: Arguments.kwargs) -> None:
        with config_errors("env"):
            validated(*given, **named)

    return checked


class Prompts(Environment):
    """Rows with a `prompt`, and functions that score the replies.

    Rows are a list of dicts, a data set, a function that returns rows, or the names of files.
    A reward or a tool is a function, or its name as `module.function`.

        Prompts([{"prompt": "Say hi."}, ...], reward=lambda completions: ["hi" in c for c in completions])
    """

    stop = ()

    @_checked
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
        success: str | Function | None = None,
        check_tool_types: bool = True,
        answer_malformed_calls: bool = True,
        typed_columns: bool = False,
    ) -> None:
        self._splits = Splits(train, test, test_share, typed_columns)
        self._rewards = Rewards(listed(reward), reward_weights, success, success_at)
        self._tool_functions = listed(tools)
        self._tool_rules = ToolRules(
            tool_timeout, tool_output_characters, not tool_threads, check_tool_types, answer_malformed_calls
        )
        self.threads = tool_threads if self._tool_functions else 0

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
        offered = {tool.get("function", tool)["name"] for tool in task.tools}
        reply = yield Observation("")
        while isinstance(reply, Reply) and (results := self._tools.answer(reply, offered)):
            reply = yield Observation("\n\n".join(result["content"] for result in results), messages=results)
        yield Observation("", done=True)

    def judge(self, episodes: Sequence[Episode], progress: StepCount) -> Sequence[Episode | None]:
        """All in one call of each function, also those that ran out of turns or tokens."""
        self._rewards.load(self._splits.shared_columns)
        return self._rewards.judge(episodes, self._splits.columns, progress, bool(self._tool_functions))

    def cell(self, task: Task, column: str) -> Hint | None:
        return read_hint(task.data.columns.get(column_name(column)), f"{task.data.where}, column {column}")

    def facts(self) -> dict[str, str]:
        tools = ", ".join(map(name_of, self._tool_functions))
        return self._rewards.facts() | ({"tools": tools} if tools else {})

    def digests(self) -> dict[str, str]:
        return self._splits.digests(self._tools.schemas)

    @cached_property
    def _tools(self) -> Tools:
        return Tools(self._tool_functions, self._tool_rules)

    @cached_property
    def _tasks(self) -> dict[str, list[Task]]:
        return self._splits.tasks(self._tools.schemas)
