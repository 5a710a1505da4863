"""The episode loop. Each episode moves on as soon as its own reply and environment are ready."""

import logging
import math
from collections import deque
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from multiprocessing.pool import ThreadPool
from queue import Empty, SimpleQueue

import numpy as np

from craft.config.settings import RolloutSettings
from craft.envs import Environment, Observation, Play, Task
from craft.envs.base import StepCount
from craft.episode import Author, Episode, EpisodeEnding, Hint, TeacherScores, TokenIds, Turn
from craft.errors import EnvironmentUnavailable
from craft.policy.prefix_tree import prefix_order
from craft.rollout.prompts import PastTurn, Prompt, Prompter, Scene
from craft.rollout.replies import Ending, prefill_of
from craft.samplers import Completion, Request, Sampler
from craft.seeding import derive_seed

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """One episode to play."""

    task: Task
    seed: int
    student_skills: str | None = None
    script: Sequence[TokenIds] = ()
    """The first turns' replies. The last is continued unless it has ended. Their `sampler_logp` is NaN."""
    writer: Callable[[Scene, Prompt], str | TokenIds | None] | None = None
    """Writes the replies in the model's place: text as a person types it, or ids. None ends the episode."""
    hint: Hint | None = None
    """The model plays with it, and the turns keep their prompts without it."""

    @property
    def author(self) -> Author:
        return "script" if self.writer else "student" if self.hint is None else "hinted"


@dataclass
class Played:
    episodes: list[Episode | None]
    """In the order of the jobs. None where the environment raised in every attempt."""
    errors: list[str] = field(default_factory=list)
    """One for each attempt that raised."""


@dataclass
class _Attempt:
    index: int
    job: Job
    number: int
    episode: Episode
    play: Play | None = None
    past: list[PastTurn] = field(default_factory=list)
    scene: Scene | None = None
    credit_so_far: Callable[[], float] | None = None
    prompt: Prompt | None = None
    reply: Completion | None = None
    """So far."""


def _unsampled(attempt: _Attempt, ids: TokenIds) -> Completion:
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

    def run(self, jobs: Sequence[Job]) -> Played:
        self._played = Played([None] * len(jobs))
        self._observed: SimpleQueue[tuple[_Attempt, Observation | BaseException]] = SimpleQueue()
        self._open: dict[int, _Attempt] = {}
        self._sampling = 0
        self._requests: list[Request] = []
        self._unprompted: list[tuple[_Attempt, Scene]] = []
        self._prompting: tuple[list[_Attempt], Future[list[Prompt]]] | None = None
        self._tokenising = ThreadPoolExecutor(1)
        self._judges = type(self.env).judge is not Environment.judge
        ends = {*self.end_ids, self.prompter.tokenizer.eos_token_id}
        limit = self.settings.max_response_tokens
        self._ending = Ending(self.decode, ends, self.env.stop, limit)
        # Its threads are daemons, so one that hangs cannot keep the process alive.
        self._pool = ThreadPool(self.env.threads) if self.env.threads else None
        unstarted = deque(enumerate(jobs))
        try:
            while unstarted or self._open:
                self.on_progress(len(jobs) - len(unstarted) - len(self._open))
                while unstarted and len(self._open) < self.env.max_open:
                    self._begin(*unstarted.popleft(), number=0)
                self._submit_observed()
                if self._sampling:
                    for completion in self.sampler.poll():
                        self._sampling -= 1
                        self._extend(self._open[completion.id], completion)
        finally:
            if self._pool is not None:
                self._pool.terminate()
            self._tokenising.shutdown()
            self.sampler.finish()
        if self._judges:
            self._judge()
        return self._played

    def _judge(self) -> None:
        played = {index: episode for index, episode in enumerate(self._played.episodes) if episode}
        judged = self.env.judge(list(played.values()), self.progress) if played else []
        for index, episode in zip(played, judged, strict=True):
            self._played.episodes[index] = episode
            if episode is None:
                self._played.errors.append(f"task {played[index].task.id}: no reward applies to it")
            elif not self.keep_turns:
                episode.turns = []

    def _begin(self, index: int, job: Job, number: int) -> None:
        episode = Episode(job.task, conversation=self.prompter.converses(job.task), author=job.author)
        self._open[index] = _Attempt(index, job, number, episode)
        self._send(self._open[index], None)

    def _send(self, attempt: _Attempt, action: str | None) -> None:
        if self._pool is None:
            self._step_environment(attempt, action)
        else:
            self._pool.apply_async(self._step_environment, (attempt, action))

    def _step_environment(self, attempt: _Attempt, action: str | None) -> None:
        try:
            if attempt.play is None or action is None:
                attempt.play = self.env.play(attempt.job.task)
                observation = next(attempt.play)
            else:
                observation = attempt.play.send(action)
            if not isinstance(observation, Observation):
                raise TypeError(f"play() yielded a {type(observation).__name__}, not an Observation")
            if not math.isfinite(observation.reward):
                raise ValueError(f"the reward is {observation.reward}")
            if observation.done or len(attempt.past) >= self.settings.max_turns:
                attempt.play.close()
        except StopIteration:
            self._observed.put((attempt, RuntimeError("play() returned before it yielded done=True")))
        except (Exception, SystemExit) as error:
            self._observed.put((attempt, error))
        else:
            self._observed.put((attempt, observation))

    def _submit_observed(self) -> None:
        """Prompts are tokenised during one poll of the sampler. Always one, so that batches repeat."""
        self._take_prompts()
        while not self._observed.empty() or (
            self._open and not (self._unprompted or self._requests or self._sampling)
        ):
            attempt, observation = self._next_observed()
            if isinstance(observation, BaseException):
                self._fail(attempt, observation)
            else:
                self._observe(attempt, observation)
        if self._unprompted:
            attempts, scenes = zip(*self._unprompted, strict=True)
            self._prompting = list(attempts), self._tokenising.submit(self.prompter.students, scenes)
            self._unprompted = []
        if not (self._requests or self._sampling):
            self._take_prompts()
        requests, self._requests = self._requests, []
        self._sampling += len(requests)
        # Neighbours in this order share prefixes, which is what prefill and the prefix cache reuse.
        self.sampler.submit([requests[i] for i in prefix_order([request.prompt for request in requests])])

    def _next_observed(self) -> tuple[_Attempt, Observation | BaseException]:
        try:
            return self._observed.get(timeout=self.settings.env_timeout)
        except Empty:
            task = next(iter(self._open.values())).job.task
            raise EnvironmentUnavailable(
                f"{type(self.env).__name__} has not answered on task {task.id} "
                f"for {self.settings.env_timeout:g} s (rollout.env_timeout)."
            ) from None

    def _fail(self, attempt: _Attempt, error: BaseException) -> None:
        if isinstance(error, EnvironmentUnavailable):
            raise error
        self._played.errors.append(f"task {attempt.job.task.id}: {type(error).__name__}: {error}")
        log.debug("The environment raised", exc_info=error)
        del self._open[attempt.index]
        if attempt.number < self.settings.retries:
            self._begin(attempt.index, attempt.job, attempt.number + 1)

    def _observe(self, attempt: _Attempt, observation: Observation) -> None:
        episode, job = attempt.episode, attempt.job
        episode.reward += float(observation.reward)
        if episode.turns:
            episode.turns[-1].reward = float(observation.reward)
            episode.turns[-1].valid &= not observation.refused
        attempt.credit_so_far = None if observation.done else observation.credit_so_far
        episode.success = bool(observation.success)
        if observation.score is not None:
            episode.score = float(observation.score)
        episode.last_observation = observation.text
        episode.feedback = "\n".join(filter(None, (episode.feedback, observation.feedback)))
        if observation.done or len(attempt.past) >= self.settings.max_turns:
            self._end(attempt, "done" if observation.done else "out_of_turns")
        else:
            attempt.scene = Scene(job.task, observation, attempt.past, job.hint or job.student_skills)
            self._unprompted.append((attempt, attempt.scene))

    def _end(self, attempt: _Attempt, ending: EpisodeEnding) -> None:
        attempt.episode.ending, out_of_tokens = ending, ending == "out_of_tokens"
        if attempt.episode.conversation:
            attempt.episode.figures["out_of_tokens"] = float(out_of_tokens)
        if attempt.play is not None:
            with suppress(Exception):  # The episode is whole, whatever its clean-up does.
                attempt.play.close()
        try:
            credit = attempt.credit_so_far() if attempt.credit_so_far else 0.0
        except Exception as error:
            self._fail(attempt, error)
            return
        attempt.episode.reward += credit
        if attempt.episode.turns:
            attempt.episode.turns[-1].reward += credit
        self._played.episodes[attempt.index] = attempt.episode
        del self._open[attempt.index]

    def _take_prompts(self) -> None:
        if self._prompting is None:
            return
        (attempts, prompts), self._prompting = self._prompting, None
        for attempt, prompt in zip(attempts, prompts.result(), strict=True):
            if self.prompter.fits(prompt):
                self._start_reply(attempt, prompt)
            else:
                self._end(attempt, "out_of_tokens")

    def _ending_of(self, attempt: _Attempt) -> Ending:
        assert attempt.prompt is not None
        return replace(self._ending, prefill=prefill_of(self.prompter.chat, attempt.prompt.ids))

    def _start_reply(self, attempt: _Attempt, prompt: Prompt) -> None:
        attempt.prompt, job = prompt, attempt.job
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

    def _write(self, attempt: _Attempt, written: str | TokenIds | None) -> None:
        if written is None:
            self._end(attempt, "out_of_turns")
        elif isinstance(written, str):
            (ids,) = self.prompter.chat.encode([written.encode(errors="replace").decode()])
            self._act(attempt, _unsampled(attempt, ids), written)
        else:
            self._act(attempt, _unsampled(attempt, written))

    def _ask(self, attempt: _Attempt, begun: Completion) -> None:
        assert attempt.prompt is not None
        attempt.reply, ids, room = begun, attempt.prompt.ids, None
        place = [attempt.number, len(attempt.past)]
        if count := len(begun.token_ids):
            ids, room = np.concatenate([ids, begun.token_ids]), self.settings.max_response_tokens - count
            place.append(count)
        seed = derive_seed(attempt.job.seed, *place)
        self._requests.append(Request(attempt.index, ids, self.temperature, seed, room))

    def _extend(self, attempt: _Attempt, more: Completion) -> None:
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

    def _act(self, attempt: _Attempt, completion: Completion, written: str | None = None) -> None:
        prompt, seen = attempt.prompt, attempt.episode.last_observation
        assert prompt is not None
        response = self.decode(completion.token_ids.tolist()) if written is None else written
        reply = self.prompter.read(
            attempt.job.task, response, completion.token_ids, prompt.ids if written is None else None
        )
        try:
            action = self.env.parse(reply)
        except Exception as error:
            self._observed.put((attempt, error))
            return
        if self.keep_turns or self._judges:
            hinted = attempt.job.author == "hinted"
            own = self.prompter.without_hint(prompt) if hinted else prompt
            turn = Turn(
                prompt=own.message,
                response=response,
                action=str(action.text),
                valid=action.valid and self.prompter.reasoned(reply),
                prompt_ids=own.ids,
                token_ids=completion.token_ids,
                sampler_logp=np.full_like(completion.logp, np.nan) if hinted else completion.logp,
                teacher=TeacherScores(prompt.ids if hinted else None),
                shortened=prompt.shortened,
                observation=seen,
                messages=own.messages,
                answer=reply.message,
            )
            attempt.episode.turns.append(turn)
        ids = completion.token_ids
        closed = len(ids) > 0 and int(ids[-1]) in self._ending.end_ids
        attempt.past.append(PastTurn(len(attempt.past) + 1, seen, action.text, prompt, ids, closed))
        self._send(attempt, action.text)
