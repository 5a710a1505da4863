"""The environment's side of one episode: its `play`, `parse` and last credit, through faults and outages."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TypeVar

from craft.envs import Action, Environment, Observation, Play, Task
from craft.envs.calls import Call, CallRefused
from craft.envs.outages import FatalFault, patiently
from craft.episode import EpisodeEnding
from craft.errors import USERS_FAULTS
from craft.rollout.batcher import observed
from craft.rollout.judging import require_finite
from craft.rollout.steps import Step
from craft.rollout.stopping import Runner

log = logging.getLogger(__name__)

T = TypeVar("T")

Move = str | CallRefused | None
"""An action, a refusal to throw into `play`, or None to begin."""


class EpisodeFailed(Exception):
    """The environment raised. That ends the episode, and not the run."""


@contextmanager
def _failing_the_episode() -> Iterator[None]:
    try:
        yield
    except FatalFault:
        raise
    except USERS_FAULTS as error:
        log.debug("The environment raised", exc_info=error)
        raise EpisodeFailed(f"{type(error).__name__}: {error}") from error


def _as_shown(observation: Observation, call: Call | None) -> object:
    return observation.text, list(observation.actions), list(observation.messages), call and call.messages


class Game:
    def __init__(self, env: Environment, task: Task, run_users_code: Runner) -> None:
        self._env, self._task, self._run_users_code = env, task, run_users_code
        self._who = f"On task {task.id}, {type(env).__name__}"
        self._play: Play | None = None
        self._shown: object = None
        self._answered: list[tuple[object, Move]] = []
        """What the model was shown in each turn so far, and the move that followed."""
        self._credit_so_far: Callable[[], float] | None = None
        self._parser_fault: BaseException | None = None
        self.errors: list[str] = []
        """One for each time that `play` raised."""
        self.abandoned = False

    @property
    def ending(self) -> EpisodeEnding:
        """If it ends now: the limit for which the last move was a refusal, if any."""
        move = self._answered[-1][1] if self._answered else None
        return move.limit if isinstance(move, CallRefused) and move.limit else "done"

    async def observe(self, move: Move, is_last: bool) -> tuple[Observation, Call | None]:
        """Only an episode in which the model has not yet replied may begin again after a failure."""
        if move is not None:
            self._answered.append((self._shown, move))
        while True:
            try:
                with _failing_the_episode():
                    observation = await observed(Step(self._task, partial(self._step, is_last)))
                break
            except EpisodeFailed:
                if self._answered or self._play or len(self.errors) > self._env.outage_retries:
                    raise
        call = observation.call() if observation.call else None
        self._shown = _as_shown(observation, call)
        self._credit_so_far = None if observation.done else observation.credit_so_far
        return observation, call

    def parse(self, reply: str) -> Action:
        """A reply that breaks the parser is still a turn, to be learned from. The next step fails."""
        try:
            action = self._patiently(partial(self._env.parse, reply))
            if not isinstance(action, Action):
                raise TypeError(f"parse() returned a {type(action).__name__}, not an Action")
        except USERS_FAULTS as error:
            self._parser_fault = error
            return Action("", valid=False)
        return action

    def close(self) -> None:
        if self._play is not None:
            with suppress(*USERS_FAULTS):  # The episode is whole, whatever its clean-up does.
                self._run_users_code(self._play.close)

    def last_credit(self) -> float:
        """For an episode that ran out of turns or tokens."""
        with _failing_the_episode():
            credit = float(self._patiently(self._credit_so_far)) if self._credit_so_far else 0.0
        require_finite(credit, None, f"On task {self._task.id}, credit_so_far")
        return credit

    def _patiently(self, function: Callable[[], T]) -> T:
        return self._run_users_code(partial(patiently, function, self._env.outage_retries, self._who))

    def _step(self, is_last: bool) -> Observation:
        """Perhaps on another thread, which then also closes the game. No retry draws a new reply."""
        if self._parser_fault is not None:
            raise self._parser_fault
        observation = patiently(self._advance, self._env.outage_retries, self._who)
        require_finite(observation.reward, observation.score, self._who)
        if isinstance(observation.success, str) and observation.success.lower() == "false":
            raise TypeError(f"success={observation.success!r} is a text, which would count as True")
        if self._play and (observation.done or (is_last and not observation.call)):
            with suppress(Exception):
                self._play.close()
        return observation

    def _advance(self) -> Observation:
        try:
            return self._send(self._answered[-1][1]) if self._play else self._begin()
        except USERS_FAULTS as error:
            self.errors.append(f"task {self._task.id}: {type(error).__name__}: {error}")
            self._play = None
            raise

    def _begin(self) -> Observation:
        """After an outage, the earlier moves lead a new game to where the old one broke off."""
        if self.abandoned:
            raise FatalFault("The rollout is over.")
        self._play = self._env.play(self._task)
        observation = self._send(None)
        for shown, move in self._answered:
            if observation.done or _as_shown(observation, observation.call and observation.call()) != shown:
                raise FatalFault(
                    f"{type(self._env).__name__} met an outage on {self.errors[-1]}\nGiven the same replies "
                    "again, it showed something else, so the episode cannot go on."
                )
            observation = self._send(move)
        return observation

    def _send(self, move: Move) -> Observation:
        assert self._play is not None
        try:
            if move is None:
                observation = next(self._play)
            elif isinstance(move, CallRefused):
                observation = self._play.throw(move)
            else:
                observation = self._play.send(move)
        except StopIteration:
            raise RuntimeError("play() returned before it yielded done=True") from None
        if not isinstance(observation, Observation):
            raise TypeError(f"play() yielded a {type(observation).__name__}, not an Observation")
        return observation
