"""The episode loop. Each episode moves on as soon as its own reply and environment are ready."""

import logging
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from multiprocessing.pool import ThreadPool
from queue import Empty, SimpleQueue
from typing import TypeVar

import numpy as np

from craft.config.settings import RolloutSettings
from craft.envs import Action, Environment, Observation
from craft.envs.base import StepCount
from craft.envs.calls import CallRefused, CallReply
from craft.envs.outages import FatalFault, patiently
from craft.episode import Episode, EpisodeEnding, TokenIds, Turn
from craft.policy.prefix_tree import prefix_order
from craft.rollout.attempts import Attempt, Job
from craft.rollout.calls import prompts_for, task_of
from craft.rollout.judging import has_judge, judge, require_finite, settle_failures
from craft.rollout.prompts import PastTurn, Prompt, Prompter, Scene
from craft.rollout.replies import Ending, prefill_of
from craft.rollout.stopping import Runner, directly
from craft.samplers import Completion, Request, Sampler
from craft.seeding import derive_seed

log = logging.getLogger(__name__)

T = TypeVar("T")

_SETTLING_SECONDS = 0.05
"""For the calls that an agent makes at the same time to arrive, before one of them is chosen."""
_ROUND_SECONDS = 10.0
_WAKING_SECONDS = 0.25
"""A wait for the environment looks this often whether the run is to stop."""

_Observed = tuple[Attempt, Observation | BaseException]


@dataclass
class Played:
    episodes: list[Episode]
    """One for each job, in their order."""
    errors: list[str] = field(default_factory=list)
    """One for each time that the environment raised, also where a retry then succeeded."""


def _unsampled(attempt: Attempt, ids: TokenIds) -> Completion:
    return Completion(attempt.index, ids, np.full(len(ids), np.nan, np.float32))


@dataclass
class EpisodeLoop:
    """Plays one list of jobs."""

    env: Environment
    sampler: Sampler
    prompter: Prompter
    decode: Callable[[list[int]], str]
    settings: RolloutSettings
    temperature: float
    keep_turns: bool = True
    on_progress: Callable[[int], None] = lambda finished: None
    """Told how many episodes have ended. It may raise, to abandon the rollout."""
    end_ids: Collection[int] = ()
    progress: StepCount = field(default_factory=StepCount)
    run_users_code: Runner = directly
    repeatable: bool = False
    """Whether the sampler gives the same bits for the same batches."""

    def run(self, jobs: Sequence[Job], judged: bool = True) -> Played:
        """Without `judged`, the episodes are as `play` left them."""
        self.env.outage_retries = self.settings.retries
        self._ended: dict[int, Attempt] = {}
        self._observed: SimpleQueue[_Observed] = SimpleQueue()
        self._open: dict[int, Attempt] = {}
        self._sampling = 0
        usual = _ROUND_SECONDS if self.repeatable and self.env.threads else 0.0
        self._patience = usual if self.env.round_patience is None else self.env.round_patience
        self._requests: list[Request] = []
        self._unprompted: list[tuple[Attempt, Scene]] = []
        self._prompting: tuple[list[Attempt], Future[Sequence[Prompt | CallRefused]]] | None = None
        self._tokenising = ThreadPoolExecutor(1)
        ends = {*self.end_ids, self.prompter.tokenizer.eos_token_id}
        limit = self.settings.max_response_tokens
        self._ending = Ending(self.decode, ends, self.env.stop, limit)
        # Its threads are daemons, so one that hangs cannot keep the process alive.
        self._pool = ThreadPool(self.env.threads) if self.env.threads else None
        unstarted = deque(enumerate(jobs))
        try:
            while unstarted or self._open:
                self.on_progress(len(self._ended))
                while unstarted and len(self._open) < self.env.max_open:
                    self._begin(*unstarted.popleft())
                self._submit_observed()
                if self._sampling:
                    for completion in self.sampler.poll():
                        self._sampling -= 1
                        self._extend(self._open[completion.id], completion)
        finally:
            for attempt in self._open.values():
                attempt.abandoned = True
            if self._pool is not None:
                self._pool.terminate()
            self._tokenising.shutdown()
            self.sampler.finish()
            self.run_users_code(self.env.end_rollout)
        attempts = [self._ended.pop(index) for index in range(len(jobs))]
        episodes = [attempt.episode for attempt in attempts]
        if judged:
            episodes = judge(self.env, episodes, self.progress)
            settle_failures(episodes)
        return Played(episodes, [error for attempt in attempts for error in attempt.errors])

    def _begin(self, index: int, job: Job, errors: Sequence[str] = ()) -> None:
        episode = Episode(job.task, conversation=self.prompter.converses(job.task), author=job.author)
        self._open[index] = Attempt(index, job, episode, errors=list(errors))
        self._send(self._open[index], None)

    def _send(self, attempt: Attempt, action: str | CallRefused | None) -> None:
        if self._pool is None:
            self.on_progress(len(self._ended))
            self.run_users_code(partial(self._step_environment, attempt, action))
        else:
            self._pool.apply_async(self._step_environment, (attempt, action))

    def _step_environment(self, attempt: Attempt, action: str | CallRefused | None) -> None:
        try:
            self._observed.put((attempt, attempt.step(self.env, action, self.settings.max_turns)))
        except (Exception, SystemExit) as error:
            self._observed.put((attempt, error))

    def _call(self, attempt: Attempt, function: Callable[[], T]) -> T:
        """A part of the environment that runs outside `play`."""
        who = f"On task {attempt.job.task.id}, {type(self.env).__name__}"
        return self.run_users_code(partial(patiently, function, self.env.outage_retries, who))

    def _submit_observed(self) -> None:
        """Prompts are tokenised during one poll of the sampler. Always one, so that batches repeat."""
        self._take_prompts()
        for attempt, observation in self._round() if self._patience else self._ready():
            if isinstance(observation, BaseException):
                self._fail(attempt, observation)
            else:
                self._observe(attempt, observation)
        if self._unprompted:
            attempts, scenes = zip(*self._unprompted, strict=True)
            self._prompting = list(attempts), self._tokenising.submit(prompts_for, self.prompter, scenes)
            self._unprompted = []
        if not (self._requests or self._sampling):
            self._take_prompts()
        requests, self._requests = self._requests, []
        self._sampling += len(requests)
        # Neighbours in this order share prefixes, which is what prefill and the prefix cache reuse.
        self.sampler.submit([requests[i] for i in prefix_order([request.prompt for request in requests])])

    def _ready(self) -> Iterator[_Observed]:
        """It waits only while there is nothing else to do."""
        while not self._observed.empty() or (
            self._open and not (self._unprompted or self._requests or self._sampling)
        ):
            yield self._next_observed()

    def _round(self) -> list[_Observed]:
        """Once the sampler is idle, one from every open episode, in the order of the jobs."""
        if self._sampling or self._requests:
            return []
        arrived: list[_Observed] = []
        called, patience = False, self._patience
        try:
            while len(arrived) < len(self._open):
                # An agent may take long to start, and a round with no call yet holds up nothing.
                holds_up = called or (arrived and self.env.round_patience is None)
                arrived.append(self._waited_for(patience) if holds_up else self._next_observed())
                called = called or bool(getattr(arrived[-1][1], "call", None))
        except Empty:
            self._patience = 0.0
            log.warning(
                "%d of %d episodes did not answer for %g s%s. This rollout goes on without "
                "rounds, so it may not repeat bit for bit.",
                len(self._open) - len(arrived),
                len(self._open),
                patience,
                " (env.patience)" if called else "",
            )
        if called:
            time.sleep(_SETTLING_SECONDS)
        return sorted(arrived, key=lambda pair: pair[0].index)

    def _waited_for(self, seconds: float) -> _Observed:
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > _WAKING_SECONDS:
            with suppress(Empty):
                return self._observed.get(timeout=_WAKING_SECONDS)
            self.on_progress(len(self._ended))
        return self._observed.get(timeout=max(left, 0))

    def _next_observed(self) -> _Observed:
        try:
            return self._waited_for(self.settings.env_timeout)
        except Empty:
            task = next(iter(self._open.values())).job.task
            raise FatalFault(
                f"{type(self.env).__name__} has not answered on task {task.id} "
                f"for {self.settings.env_timeout:g} s (rollout.env_timeout)."
            ) from None

    def _fail(self, attempt: Attempt, error: BaseException) -> None:
        """Only an episode in which the model has not yet replied may begin again."""
        if isinstance(error, FatalFault):
            raise error
        log.debug("The environment raised", exc_info=error)
        if attempt.scene is None and 0 < len(attempt.errors) <= self.settings.retries:
            self._begin(attempt.index, attempt.job, attempt.errors)
            return
        attempt.episode.fail(f"{type(error).__name__}: {error}")
        attempt.credit_so_far = None
        self._end(attempt, attempt.limit or "done")

    def _observe(self, attempt: Attempt, observation: Observation) -> None:
        attempt.note(observation)
        assert attempt.scene is not None
        if observation.done:
            self._end(attempt, attempt.limit or "done")
        elif len(attempt.past) < (most := self.settings.max_turns):
            self._unprompted.append((attempt, attempt.scene))
        elif attempt.call:
            message = f"The episode has had its {most} replies (rollout.max_turns)."
            self._refuse(attempt, CallRefused(message, "out_of_turns"))
        else:
            self._end(attempt, "out_of_turns")

    def _refuse(self, attempt: Attempt, refusal: CallRefused) -> None:
        attempt.limit = refusal.limit
        self._send(attempt, refusal)

    def _end(self, attempt: Attempt, ending: EpisodeEnding) -> None:
        attempt.episode.ending, out_of_tokens = ending, ending == "out_of_tokens"
        if attempt.episode.conversation:
            attempt.episode.figures["out_of_tokens"] = float(out_of_tokens)
        if attempt.play is not None:
            with suppress(Exception, SystemExit):  # The episode is whole, whatever its clean-up does.
                self.run_users_code(attempt.play.close)
        try:
            credit = float(self._call(attempt, attempt.credit_so_far)) if attempt.credit_so_far else 0.0
        except (Exception, SystemExit) as error:
            self._fail(attempt, error)
            return
        require_finite(credit, None, f"On task {attempt.job.task.id}, credit_so_far")
        attempt.episode.reward += credit
        if attempt.episode.turns:
            attempt.episode.turns[-1].reward += credit
        self._ended[attempt.index] = self._open.pop(attempt.index)

    def _take_prompts(self) -> None:
        if self._prompting is None:
            return
        (attempts, prompts), self._prompting = self._prompting, None
        for attempt, prompt in zip(attempts, prompts.result(), strict=True):
            if isinstance(prompt, CallRefused):
                self._refuse(attempt, prompt)
            elif self.prompter.fits(prompt):
                self._start_reply(attempt, prompt)
            else:
                self._end(attempt, "out_of_tokens")

    def _ending_of(self, attempt: Attempt) -> Ending:
        assert attempt.prompt is not None
        if call := attempt.call:
            most = min(call.max_tokens or self._ending.max_tokens, self._ending.max_tokens)
            return replace(self._ending, stop=call.stop, max_tokens=most, stops_anywhere=True)
        return replace(self._ending, prefill=prefill_of(self.prompter.chat, attempt.prompt.ids))

    def _start_reply(self, attempt: Attempt, prompt: Prompt) -> None:
        attempt.prompt, attempt.limit, job = prompt, None, attempt.job
        if job.writer and attempt.scene:
            self._write(attempt, job.writer(attempt.scene, prompt))
            return
        turn = len(attempt.past)
        reply = _unsampled(attempt, np.array(job.script[turn] if turn < len(job.script) else (), np.int32))
        ids = reply.token_ids
        if turn + 1 < len(job.script) or (len(ids) and self._ending_of(attempt).reached(ids)):
            self._act(attempt, reply)
        else:
            self._ask(attempt, reply)

    def _write(self, attempt: Attempt, written: str | TokenIds | None) -> None:
        if written is None:
            self._end(attempt, "out_of_turns")
        elif isinstance(written, str):
            (ids,) = self.prompter.chat.encode([written.encode(errors="replace").decode()])
            self._act(attempt, _unsampled(attempt, ids), written)
        else:
            self._act(attempt, _unsampled(attempt, written))

    def _ask(self, attempt: Attempt, begun: Completion) -> None:
        assert attempt.prompt is not None
        attempt.reply, ids = begun, attempt.prompt.ids
        room = self._ending_of(attempt).max_tokens if attempt.call else None
        place = [0, len(attempt.past)]  # The 0 keeps the draws that stored runs had.
        if count := len(begun.token_ids):
            ids = np.concatenate([ids, begun.token_ids])
            room = (room or self.settings.max_response_tokens) - count
            place.append(count)
        seed = derive_seed(attempt.job.seed, *place)
        stop = attempt.call.stop if attempt.call else ()
        self._requests.append(Request(attempt.index, ids, self.temperature, seed, room, stop=stop))

    def _extend(self, attempt: Attempt, more: Completion) -> None:
        """Samplers stop at any stop text. Where that was inside the reasoning, the reply goes on."""
        begun = attempt.reply
        assert begun is not None
        ids, logp = np.concatenate([begun.token_ids, more.token_ids]), np.concatenate([begun.logp, more.logp])
        length = self._ending_of(attempt).length(ids, len(begun.token_ids))
        reply = Completion(attempt.index, ids[:length], logp[:length])
        text = self.decode(more.token_ids.tolist())
        stopped = any(stop in text for stop in self.env.stop)
        if stopped and not self._ending_of(attempt).reached(reply.token_ids):
            self._ask(attempt, reply)
        else:
            self._act(attempt, reply)

    def _act(self, attempt: Attempt, completion: Completion, written: str | None = None) -> None:
        prompt, seen, ids = attempt.prompt, attempt.episode.last_observation, completion.token_ids
        assert prompt is not None and attempt.scene is not None
        closed = len(ids) > 0 and int(ids[-1]) in self._ending.end_ids
        response = self.decode(ids.tolist()) if written is None else written
        reply = self.prompter.read(
            task_of(attempt.scene), response, ids, prompt.ids if written is None else None
        )
        if attempt.call:
            at_limit = not closed and len(ids) >= self._ending_of(attempt).max_tokens
            reply = CallReply.of(reply, len(prompt.ids) - prompt.hint_tokens, len(ids), at_limit)
        action, fault = self._parse(attempt, reply)
        if self.keep_turns or has_judge(self.env) or attempt.call:
            hinted = attempt.job.author == "hinted"
            own = self.prompter.without_hint(prompt) if hinted else prompt
            turn = Turn(
                prompt=own.message,
                response=response,
                action=str(action.text),
                valid=action.valid and self.prompter.reasoned(reply),
                prompt_ids=own.ids,
                token_ids=ids,
                sampler_logp=np.full_like(completion.logp, np.nan) if hinted else completion.logp,
                teacher_prompt_ids=prompt.ids if hinted else None,
                shortened=prompt.shortened,
                observation=seen,
                messages=own.messages,
                answer=reply.message,
                opening=attempt.opening(),
            )
            attempt.episode.turns.append(turn)
        attempt.past.append(PastTurn(len(attempt.past) + 1, seen, action.text, prompt, ids, closed))
        if fault is None:
            self._send(attempt, action.text)
        else:
            self._observed.put((attempt, fault))

    def _parse(self, attempt: Attempt, reply: str) -> tuple[Action, BaseException | None]:
        """A reply that breaks the parser is still a turn, so that the model learns from it."""
        try:
            action = self._call(attempt, partial(self.env.parse, reply))
            if not isinstance(action, Action):
                raise TypeError(f"parse() returned a {type(action).__name__}, not an Action")
        except (Exception, SystemExit) as error:
            return Action("", valid=False), error
        return action, None
