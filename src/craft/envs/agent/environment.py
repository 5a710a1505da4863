"""env=agent: a program that calls an OpenAI-style API plays each row, and its calls are the turns."""

import inspect
import logging
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from statistics import fmean
from typing import Annotated, Any

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from craft.envs.agent.history import History
from craft.envs.agent.requests import ApiError
from craft.envs.agent.responses import Served
from craft.envs.agent.results import AgentFailed, as_answer, as_reward
from craft.envs.agent.running import Running
from craft.envs.agent.session import Exchange, Session
from craft.envs.base import Action, Environment, Observation, Play, StepCount
from craft.envs.calls import Call, CallRefused, CallReply
from craft.envs.outages import is_outage
from craft.envs.prompts.environment import _checked
from craft.envs.prompts.functions import Function, Given, describe, find_function, listed, name_of
from craft.envs.prompts.messages import read_hint
from craft.envs.prompts.rewards import Rewards
from craft.envs.prompts.rows import Rows
from craft.envs.prompts.splits import AgentSplits
from craft.envs.reply import without_reasoning
from craft.episode import Episode, Hint, Task
from craft.errors import CraftError, printable
from craft.files.tables import column_name

log = logging.getLogger(__name__)

_MAX_FRUITLESS_CALLS = 8
"""In a row that are refused or not waited for. An agent that makes more will never stop."""
_ERROR_CODES = {"out_of_tokens": "context_length_exceeded", "out_of_turns": "max_turns_exceeded"}


class _Said(str):
    """A reply without its reasoning, which is how records and hints show an action."""

    reply: CallReply


class Agent(Environment):
    """Rows with a `prompt`, and a function that plays one through an OpenAI-style client.

    It is called as `agent(row, base_url, api_key)`, and may be async.
    It returns the reward, or else an answer for `reward` to score.

        Agent(solve, [{"prompt": "What is 6 * 7?", "answer": "42"}, ...])
    """

    stop = ()
    judges_failures = True

    @_checked
    def __init__(
        self,
        agent: str | Function | None = None,
        train: Rows | None = None,
        test: Rows | None = None,
        test_share: Annotated[float, Field(gt=0, lt=1)] = 0.1,
        typed_columns: bool = False,
        prompt_column: Annotated[str, Field(min_length=1)] = "prompt",
        reward: Given | list[Given] | None = None,
        reward_weights: list[float] | None = None,
        success: Given | None = None,
        success_at: float = 1.0,
        unfinished_reward: float | None = None,
        concurrency: PositiveInt = 256,
        timeout: PositiveFloat = 300,
        patience: NonNegativeFloat = 30,
    ) -> None:
        if agent is None:
            raise CraftError(
                "env=agent needs env.agent: a function(row, base_url, api_key), as module.function."
            )
        if train is None and test is None:
            raise CraftError("env=agent needs env.train: a file or a list with at least one row of a prompt.")
        functions = listed(reward)
        if not functions and (reward_weights is not None or success is not None):
            raise CraftError("env.reward_weights and env.success need env.reward.")
        if functions and unfinished_reward is not None:
            raise CraftError("env.reward scores an unfinished episode too. Leave env.unfinished_reward out.")
        self._agent, self._success_at, self._unfinished_reward = agent, success_at, unfinished_reward
        self._splits = AgentSplits(train, test, test_share, typed_columns, prompt_column)
        self._rewards = Rewards(functions, reward_weights, success, success_at) if functions else None
        self.threads = self.max_open = concurrency
        self._timeout, self.round_patience = timeout, patience
        self._open: dict[Session, Running] = {}
        self._said: dict[str, object] = {}

    def prepare(self) -> None:
        self.tasks("train")
        try:
            inspect.signature(self._function).bind("row", "base_url", "api_key")
        except TypeError as error:
            raise CraftError(
                f"env.agent={name_of(self._agent)} must take (row, base_url, api_key): {error}."
            ) from None
        if self._rewards:
            self._rewards.load(self._splits.shared_columns, self._splits.rows)
            self._splits.show_first_row()

    def tasks(self, split: str) -> Sequence[Task]:
        if split not in self._tasks:
            raise CraftError(f"env=agent has the splits train and test, not {split!r}.")
        return self._tasks[split]

    def parse(self, response: str) -> Action:
        assert isinstance(response, CallReply)
        said = _Said(without_reasoning(response))
        said.reply = response
        return Action(said, valid=not response.problem)

    def play(self, task: Task) -> Play:
        from craft.envs.agent.server import running_server  # Other environments need no web framework.

        server, session = running_server(), Session(self._say_once)
        with server.key_for(session) as key:
            function = partial(self._function, self._row(task), server.base_url, key)
            agent = self._open[session] = Running(function, session.end)
            try:
                yield from self._serve(session, agent)
            finally:
                self._stop(session)

    def _serve(self, session: Session, agent: Running) -> Play:
        history, fruitless = History(), 0
        taken: list[Exchange] = []
        served: Served | None = None
        refusal: CallRefused | None = None

        def take() -> Call:
            taken[:] = [session.take()]
            return history.placed(taken[0].request.call)

        while True:
            if not session.wait(taken[0] if served else None, self._timeout):
                advice = " One async agent that blocks holds up all the others." if agent.is_async else ""
                raise AgentFailed(
                    f"it neither called nor returned for {self._timeout:g} s (env.timeout).{advice}"
                )
            if served and taken[0].heard:
                history.add(taken[0].request.call, served)
                fruitless = 0
            unheard = served is not None and not taken[0].heard
            if session.over or fruitless >= _MAX_FRUITLESS_CALLS:
                yield replace(self._result(session, agent, len(history), refusal), unheard=unheard)
                return
            fruitless += 1
            try:
                said = yield Observation("", call=take, unheard=unheard)
            except CallRefused as error:
                served, refusal = None, error
                session.answer(
                    taken[0], ApiError(400, str(error), "messages", _ERROR_CODES.get(str(error.limit)))
                )
            else:
                assert isinstance(said, _Said)
                served, refusal = Served.of(said.reply, taken[0].request.call.stop, len(history)), None
                session.answer(taken[0], served)

    def _result(
        self, session: Session, agent: Running, turns: int, refusal: CallRefused | None
    ) -> Observation:
        """`refusal` is that of its last call."""
        ended = agent.result.done()
        error = agent.result.exception() if ended else None
        if error and is_outage(error):
            raise error
        if not ended or error:
            how = f"it raised {describe(error)}" if error else "it went on making calls that got no reply"
            if not (turns and refusal and refusal.limit):
                raise AgentFailed(how)
            if self._rewards:
                return as_answer("")
            if self._unfinished_reward is None:
                raise AgentFailed(f"{refusal} Then {how}.")
            return as_reward({"reward": self._unfinished_reward, "success": False}, self._success_at)
        if not turns:
            why = session.last_error or "Give its client the base_url and the api_key."
            raise AgentFailed(f"it returned, and had received no reply. {why}")
        returned = agent.result.result()
        return as_answer(returned) if self._rewards else as_reward(returned, self._success_at)

    def end_rollout(self) -> None:
        for session in list(self._open):
            self._stop(session)

    def _stop(self, session: Session) -> None:
        session.end()
        if agent := self._open.pop(session, None):
            agent.stop()

    def judge(self, episodes: Sequence[Episode], progress: StepCount) -> Sequence[Episode | None]:
        for episode in episodes:
            if later := [turn.opening for turn in episode.turns[1:] if turn.opening]:
                episode.figures["extended_calls"] = fmean(o.turn < n for n, o in enumerate(later, 1))
            episode.figures["out_of_turns"] = float(episode.ending == "out_of_turns")
        if not self._rewards:
            return episodes
        self._rewards.load(self._splits.shared_columns, self._splits.rows)
        answered = [replace(episode, answer=episode.answer or "") for episode in episodes]
        return self._rewards.judge(answered, self._splits.columns, progress, True, self.outage_retries)

    def cell(self, task: Task, column: str) -> Hint | None:
        return read_hint(task.data.columns.get(column_name(column)), f"{task.data.where}, column {column}")

    def facts(self) -> dict[str, str]:
        facts = {"agent": name_of(self._agent)} | (self._rewards.facts() if self._rewards else {})
        if self._unfinished_reward is not None:
            facts["unfinished_reward"] = f"{self._unfinished_reward:g}"
        return facts

    def digests(self) -> dict[str, str]:
        return self._splits.digests()

    @cached_property
    def _function(self) -> Function:
        return find_function("env.agent", self._agent)

    @cached_property
    def _tasks(self) -> dict[str, list[Task]]:
        """Without messages, as it is the agent that decides what the model is shown."""
        splits = self._splits.tasks(())
        return {split: [replace(task, messages=()) for task in tasks] for split, tasks in splits.items()}

    def _row(self, task: Task) -> dict[str, Any]:
        """A copy, with each column under its name as it was written."""
        columns = {name: task.data.columns.get(column_name(name)) for name in self._splits.columns}
        return deepcopy(columns | {"prompt": task.data.prompt})

    def _say_once(self, topic: str, message: str) -> None:
        if self._said.setdefault(topic, mine := object()) is mine:
            log.warning("%s", printable(message))
