"""An episode to play, and its state while it is under way."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from craft.envs import Environment, Observation, Play, Task
from craft.envs.calls import Call, CallRefused
from craft.envs.outages import FatalFault, patiently
from craft.episode import Author, Episode, EpisodeEnding, Hint, Opening, TokenIds
from craft.rollout.judging import require_finite
from craft.rollout.prompts import PastTurn, Prompt, Scene
from craft.samplers import Completion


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


def _as_shown(observation: Observation, call: Call | None) -> object:
    return observation.text, list(observation.actions), list(observation.messages), call and call.messages


@dataclass
class Attempt:
    index: int
    job: Job
    episode: Episode
    play: Play | None = None
    past: list[PastTurn] = field(default_factory=list)
    scene: Scene | None = None
    credit_so_far: Callable[[], float] | None = None
    prompt: Prompt | None = None
    reply: Completion | None = None
    """So far."""
    limit: EpisodeEnding | None = None
    """The one for which its last call was refused."""
    errors: list[str] = field(default_factory=list)
    """One for each time that the environment raised."""
    abandoned: bool = False
    _answered: list[tuple[object, str | CallRefused]] = field(default_factory=list)
    """What the model was shown in each turn so far, and the action that followed."""
    _shown: object = None

    @property
    def call(self) -> Call | None:
        return self.scene.call if self.scene else None

    def step(self, env: Environment, action: str | CallRefused | None, max_turns: int) -> Observation:
        """Runs the environment's code, perhaps on another thread. No retry draws a new reply."""
        if action is not None:
            self._answered.append((self._shown, action))
        who = f"On task {self.job.task.id}, {type(env).__name__}"
        observation = patiently(lambda: self._advance(env), env.outage_retries, who)
        require_finite(observation.reward, observation.score, who)
        if self.play and (observation.done or (len(self.past) >= max_turns and not observation.call)):
            with suppress(Exception):  # The episode is whole, whatever its clean-up does.
                self.play.close()
        return observation

    def _advance(self, env: Environment) -> Observation:
        try:
            return self._send(self._answered[-1][1]) if self.play else self._begin(env)
        except (Exception, SystemExit) as error:
            self.errors.append(f"task {self.job.task.id}: {type(error).__name__}: {error}")
            self.play = None
            raise

    def _begin(self, env: Environment) -> Observation:
        """After an outage, the earlier actions lead a new game to where the old one broke off."""
        if self.abandoned:
            raise FatalFault("The rollout is over.")
        self.play = env.play(self.job.task)
        observation = self._send(None)
        for shown, action in self._answered:
            if observation.done or _as_shown(observation, observation.call and observation.call()) != shown:
                raise FatalFault(
                    f"{type(env).__name__} met an outage on {self.errors[-1]}\nGiven the same replies "
                    "again, it showed something else, so the episode cannot go on."
                )
            observation = self._send(action)
        return observation

    def _send(self, action: str | CallRefused | None) -> Observation:
        assert self.play is not None
        try:
            if action is None:
                observation = next(self.play)
            elif isinstance(action, CallRefused):
                observation = self.play.throw(action)
            else:
                observation = self.play.send(action)
        except StopIteration:
            raise RuntimeError("play() returned before it yielded done=True") from None
        if not isinstance(observation, Observation):
            raise TypeError(f"play() yielded a {type(observation).__name__}, not an Observation")
        return observation

    def note(self, observation: Observation) -> None:
        """Into the episode, and as the scene of the next turn."""
        episode, job = self.episode, self.job
        if observation.unheard:
            del self.past[-1:], episode.turns[-1:]
        episode.reward += float(observation.reward)
        if episode.turns:
            episode.turns[-1].reward = float(observation.reward)
            episode.turns[-1].valid &= not observation.refused
        self.credit_so_far = None if observation.done else observation.credit_so_far
        episode.success = bool(observation.success)
        episode.state = observation.state or episode.state
        if observation.score is not None:
            episode.score = float(observation.score)
        call = observation.call() if observation.call else None
        self._shown = _as_shown(observation, call)
        episode.conversation |= call is not None
        episode.last_observation = call.messages[-1]["content"] if call else observation.text
        episode.feedback = "\n".join(filter(None, (episode.feedback, observation.feedback)))
        episode.answer = observation.answer
        self.scene = Scene(job.task, observation, self.past, job.hint or job.student_skills, call)

    def opening(self) -> Opening | None:
        """Of the sequence that the turn under way belongs to."""
        if (call := self.call) is None or self.prompt is None:
            return None
        if self.prompt.opening and call.follows is not None:
            return self.episode.turns[call.follows].opening
        return Opening(len(self.past), call.tools, call.chat_options)
