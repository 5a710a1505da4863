"""env=prompts: the model answers a row's prompt, calling tools if it has any, and functions score that."""

import weakref
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, wraps
from typing import Annotated, ParamSpec

from pydantic import ConfigDict, Field, NonNegativeInt, PositiveFloat, PositiveInt, validate_call

from craft.envs.base import Action, Environment, Observation, Play, StepCount
from craft.envs.prompts.factories import Factories, with_opening
from craft.envs.prompts.functions import Functions, Given, listed, name_of
from craft.envs.prompts.messages import read_hint
from craft.envs.prompts.rewards import Rewards
from craft.envs.prompts.rows import PromptRow, Rows
from craft.envs.prompts.splits import EnvironmentSplits, Splits
from craft.envs.prompts.tools import ToolRules, Tools
from craft.envs.reply import Reply, without_reasoning
from craft.episode import Episode, Hint, Task, ToolSchema
from craft.errors import CraftError
from craft.files.tables import column_name

Arguments = ParamSpec("Arguments")


def _checked(constructor: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """Arguments that come from Python get the checks that a config's do."""
    validated = validate_call(config=ConfigDict(allow_inf_nan=False))(constructor)

    @wraps(constructor)
    def checked(*given: Arguments.args, **named: Arguments.kwargs) -> None:
        from craft.config import config_errors  # Here, so that `import craft.envs` stays quick.

        with config_errors("env"):
            validated(*given, **named)

    return checked


class Prompts(Environment):
    """An environment made of rows with a prompt, and functions that score the model's replies.

    The arguments are the keys of `env=prompts`, which docs/reference/keys.md explains. From Python, `train`
    and `test` may also be a list of dicts, a data set or a function that returns rows. A reward or a tool may
    be the function itself.

    A reward function gets `completions`, and any column of the rows under its own name. Each is a list with
    one entry for each episode, and the function returns a list of rewards.

    Example:
        import craft


        def correct(completions, answer, **columns):
            return [float(right in text) for text, right in zip(completions, answer)]


        rows = [{"prompt": f"What is {n} + {n}?", "answer": str(2 * n)} for n in range(20)]
        small = ["steps=1", "rollout.tasks_per_step=2", "rollout.max_response_tokens=8"]
        craft.train("method=grpo", *small, env=craft.envs.Prompts(rows, reward=correct))
    """

    stop = ()
    judge_keeps_state = True

    @_checked
    def __init__(
        self,
        train: Rows | None = None,
        test: Rows | None = None,
        test_share: Annotated[float, Field(gt=0, lt=1)] = 0.1,
        reward: Given | list[Given] | None = None,
        reward_weights: list[float] | None = None,
        success_at: float = 1.0,
        tools: Functions | None = None,
        tool_timeout: PositiveFloat = 30,
        tool_output_characters: PositiveInt = 4000,
        tool_threads: NonNegativeInt = 16,
        success: Given | None = None,
        check_tool_types: bool = True,
        answer_malformed_calls: bool = True,
        typed_columns: bool = False,
        prompt_column: Annotated[str, Field(min_length=1)] = "prompt",
        environment_factory: Given | None = None,
    ) -> None:
        splits = EnvironmentSplits if environment_factory else Splits
        self._splits = splits(train, test, test_share, typed_columns, prompt_column)
        self._tool_functions = listed(tools)
        self._tool_rules = ToolRules(
            tool_timeout, tool_output_characters, not tool_threads, check_tool_types, answer_malformed_calls
        )
        has_tools = bool(self._tool_functions or environment_factory)
        self.threads = tool_threads if has_tools else 0
        self.main_thread_setting = "env.tool_threads=0" if has_tools and not tool_threads else None
        self._reward_keys = listed(reward), reward_weights, success, success_at
        self._factories, self.has_factory = None, bool(environment_factory)
        if environment_factory:
            self._factories = Factories(environment_factory, self._tool_functions, self._tool_rules)
        else:
            self._rewards = Rewards(*self._reward_keys)

    def prepare(self) -> None:
        self.tasks("train")
        if self._factories:
            self._factories.check(self._splits.rows, self._splits.shared_columns)
        self._load_rewards()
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
        if self._factories:
            instance, opening = self._factories.begin(task.data, self._splits.columns)
            tools, row = instance.tools, with_opening(task.data, opening)
            weakref.finalize(row, self._factories.release, instance)  # Once no judge can ask for it again.
            reply = yield Observation(opening, messages=row.messages, state=(instance, row))
        else:
            tools = self._tools
            reply = yield Observation("")
        while isinstance(reply, Reply) and (results := tools.answer(reply, offered, self.outage_retries)):
            reply = yield Observation("\n\n".join(result["content"] for result in results), messages=results)
        yield Observation("", done=True)

    def judge(self, episodes: Sequence[Episode], progress: StepCount) -> Sequence[Episode | None]:
        """All in one call of each function, also those that ran out of turns or tokens."""
        self._load_rewards()
        self._tool_rules.tally.check()
        columns, factories = self._splits.columns, self._factories
        if factories is None:
            return self._rewards.judge(
                episodes, columns, progress, bool(self._tool_functions), self.outage_retries
            )
        instances, rows = zip(*(episode.state for episode in episodes), strict=True)
        return self._rewards.judge(
            [replace(episode, state=None) for episode in episodes],  # They go on to other ranks.
            columns,
            progress,
            factories.has_tools,
            self.outage_retries,
            prompts=deepcopy([row.prompt for row in rows]),
            environments=[instance.environment for instance in instances],
        )

    def cell(self, task: Task, column: str) -> Hint | None:
        return read_hint(task.data.columns.get(column_name(column)), f"{task.data.where}, column {column}")

    def facts(self) -> dict[str, str]:
        tools = ", ".join(map(name_of, self._tool_functions))
        facts = self._rewards.facts() | ({"tools": tools} if tools else {})
        return facts | ({"environment_factory": self._factories.fact()} if self._factories else {})

    def digests(self) -> dict[str, str]:
        return self._splits.digests(self._schemas)

    def _load_rewards(self) -> None:
        of_factories = ["environments"] if self._factories else []
        self._rewards.load([*self._splits.shared_columns, *of_factories], self._splits.rows)

    @cached_property
    def _rewards(self) -> Rewards:
        """With a factory, whose objects may bring rewards of their own, each of weight 1."""
        functions, weights, success, success_at = self._reward_keys
        own = self._factories.rewards() if self._factories else []
        weights = None if weights is None else weights + [1.0] * len(own)
        return Rewards(functions + own, weights, success, success_at)

    def _schemas(self, row: PromptRow) -> Sequence[ToolSchema]:
        return self._factories.schemas(row) if self._factories else self._tools.schemas

    @cached_property
    def _tools(self) -> Tools:
        return Tools(self._tool_functions, self._tool_rules)

    @cached_property
    def _tasks(self) -> dict[str, list[Task]]:
        return self._splits.tasks(self._schemas)
