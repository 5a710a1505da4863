"""The episode loop. Each episode is a coroutine, and moves on as soon as what it waits for is ready."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from craft.config.settings import RolloutSettings
from craft.envs import Action, Environment, Task
from craft.envs.base import StepCount
from craft.envs.calls import CallRefused
from craft.envs.reply import Reply
from craft.episode import Author, Episode, EpisodeEnding, Hint, TokenIds, TokenValues, Turn
from craft.rollout import calls
from craft.rollout.batcher import Batcher, prompted, sampled
from craft.rollout.game import EpisodeFailed, Game, Move
from craft.rollout.judging import has_judge, judge, settle_failures
from craft.rollout.prompts import PastTurn, Prompt, Prompter, Scene
from craft.rollout.replies import Ending, prefill_of
from craft.rollout.steps import Steps
from craft.rollout.stopping import Runner, directly
from craft.samplers import Request, Sampler
from craft.seeding import derive_seed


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
    episodes: list[Episode]
    """One for each job, in their order."""
    errors: list[str] = field(default_factory=list)
    """One for each time that the environment raised, also where a retry then succeeded."""


@dataclass(frozen=True)
class _Response:
    ids: TokenIds
    logp: TokenValues
    typed: str | None = None
    """The text, where a person wrote it."""


def _unsampled(ids: Sequence[int] | TokenIds, typed: str | None = None) -> _Response:
    return _Response(np.array(ids, np.int32), np.full(len(ids), np.nan, np.float32), typed)


@dataclass
class EpisodeLoop:
    """Plays lists of jobs."""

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
        env = self.env
        env.outage_retries = self.settings.retries
        games = [Game(env, job.task, self.run_users_code) for job in jobs]
        ended: dict[int, Episode] = {}

        async def play(index: int) -> None:
            ended[index] = await self._episode(jobs[index], games[index])

        def report() -> None:
            self.on_progress(len(ended))

        steps = Steps(env, self.settings.env_timeout, self.repeatable, self.run_users_code, report)
        try:
            Batcher(self.sampler, self.prompter, steps, report).run(play, len(jobs), env.max_open)
        finally:
            for game in games:
                game.abandoned = True
            self.run_users_code(env.end_rollout)
        episodes = [ended[index] for index in range(len(jobs))]
        if judged:
            episodes = judge(env, episodes, self.progress)
            settle_failures(episodes)
        return Played(episodes, [error for game in games for error in game.errors])

    async def _episode(self, job: Job, game: Game) -> Episode:
        episode = Episode(job.task, conversation=self.prompter.converses(job.task), author=job.author)
        try:
            episode.ending = await self._play_turns(job, game, episode)
            game.close()
            credit = game.last_credit()
        except EpisodeFailed as failure:
            game.close()
            episode.fail(str(failure))
            episode.ending, credit = game.ending, 0.0
        episode.reward += credit
        if episode.turns:
            episode.turns[-1].reward += credit
        if episode.conversation:
            episode.figures["out_of_tokens"] = float(episode.ending == "out_of_tokens")
        return episode

    async def _play_turns(self, job: Job, game: Game, episode: Episode) -> EpisodeEnding:
        """Observe, prompt, sample, parse, act."""
        past: list[PastTurn] = []
        move: Move = None
        max_turns = self.settings.max_turns
        while True:
            observation, call = await game.observe(move, is_last=len(past) >= max_turns)
            scene = Scene(job.task, observation, past, job.hint or job.student_skills, call)
            if observation.unheard:
                del past[-1:], episode.turns[-1:]
            _note(episode, scene)
            if observation.done:
                return game.ending

            if len(past) >= max_turns and not call:
                return "out_of_turns"
            prompt = await prompted(scene) if len(past) < max_turns else calls.no_turn_left(max_turns)
            if isinstance(prompt, CallRefused):
                move = prompt
                continue
            if not self.prompter.fits(prompt):
                return "out_of_tokens"

            ending = self._ending(scene, prompt)
            if job.writer:
                response = self._written(job.writer(scene, prompt))
            else:
                response = await self._sampled(job, len(past), prompt, ending)
            if response is None:
                return "out_of_turns"

            reply = self._read(scene, prompt, response, ending)
            action = game.parse(reply)
            if self.keep_turns or has_judge(self.env) or call:
                episode.turns.append(self._turn(episode, scene, prompt, response, reply, action))
            seen, ids = episode.last_observation, response.ids
            past.append(PastTurn(len(past) + 1, seen, action.text, prompt, ids, ending.is_closed(ids)))
            move = action.text

    def _ending(self, scene: Scene, prompt: Prompt) -> Ending:
        end_ids = {*self.end_ids, self.prompter.tokenizer.eos_token_id}
        most = self.settings.max_response_tokens
        if call := scene.call:
            most = min(call.max_tokens or most, most)
            return Ending(self.decode, end_ids, call.stop, most, stops_anywhere=True)
        stop = self.env.stop if self.settings.stop_at_action else ()
        return Ending(self.decode, end_ids, stop, most, prefill_of(self.prompter.chat, prompt.ids))

    def _written(self, written: str | TokenIds | None) -> _Response | None:
        if isinstance(written, str):
            (ids,) = self.prompter.chat.encode([written.encode(errors="replace").decode()])
            return _unsampled(ids, written)
        return None if written is None else _unsampled(written)

    async def _sampled(self, job: Job, turn: int, prompt: Prompt, ending: Ending) -> _Response:
        """It goes on from the job's script, and from stop text that turns out to be in the reasoning."""
        given = _unsampled(job.script[turn] if turn < len(job.script) else ())
        ids, logp = given.ids, given.logp
        goes_on = turn + 1 >= len(job.script) and not ending.reached(ids)
        while goes_on:
            begun = len(ids)
            # The 0, and leaving out a `begun` of 0, keep the draws that stored runs had.
            seed = derive_seed(job.seed, 0, turn, begun) if begun else derive_seed(job.seed, 0, turn)
            whole = np.concatenate([prompt.ids, ids]) if begun else prompt.ids
            room = ending.max_tokens - begun
            more = await sampled(Request(0, whole, self.temperature, seed, room, stop=ending.own_stop))
            ids = ending.cut(np.concatenate([ids, more.token_ids]), begun)
            logp = np.concatenate([logp, more.logp])[: len(ids)]
            goes_on = not ending.reached(ids) and ending.may_have_paused(more.token_ids)
        return _Response(ids, logp)

    def _read(self, scene: Scene, prompt: Prompt, response: _Response, ending: Ending) -> Reply:
        task, ids = calls.task_of(scene), response.ids
        if response.typed is None:
            reply = self.prompter.read(task, self.decode(ids.tolist()), ids, prompt.ids)
        else:
            reply = self.prompter.read(task, response.typed, ids, None)
        return calls.with_usage(reply, prompt, ids, ending) if scene.call else reply

    def _turn(
        self,
        episode: Episode,
        scene: Scene,
        prompt: Prompt,
        response: _Response,
        reply: Reply,
        action: Action,
    ) -> Turn:
        hinted = episode.author == "hinted"
        own = self.prompter.without_hint(prompt) if hinted else prompt
        return Turn(
            prompt=own.message,
            response=str(reply),
            action=str(action.text),
            valid=action.valid and self.prompter.reasoned(reply),
            prompt_ids=own.ids,
            token_ids=response.ids,
            sampler_logp=np.full_like(response.logp, np.nan) if hinted else response.logp,
            teacher_prompt_ids=prompt.ids if hinted else None,
            shortened=prompt.shortened,
            observation=episode.last_observation,
            messages=own.messages,
            answer=reply.message,
            opening=calls.opening_of(scene, prompt, episode.turns),
        )


def _note(episode: Episode, scene: Scene) -> None:
    """What the last move earned."""
    observation, call = scene.observation, scene.call
    episode.reward += float(observation.reward)
    if episode.turns:
        episode.turns[-1].reward = float(observation.reward)
        episode.turns[-1].valid &= not observation.refused
    episode.success = bool(observation.success)
    episode.state = observation.state or episode.state
    if observation.score is not None:
        episode.score = float(observation.score)
    episode.conversation |= call is not None
    episode.last_observation = call.messages[-1]["content"] if call else observation.text
    episode.feedback = "\n".join(filter(None, (episode.feedback, observation.feedback)))
    episode.answer = observation.answer
