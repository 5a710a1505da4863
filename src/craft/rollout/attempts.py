"""An episode to play, and its state while it is under way."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from craft.envs import Environment, Observation, Play, Task
from craft.envs.calls import Call, CallRefused
from craft.episode import Author, Episode, EpisodeEnding, Hint, Opening, TokenIds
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


@dataclass
class Attempt:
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
    limit: EpisodeEnding | None = None
    """The one for which its last call was refused."""

    @property
    def call(self) -> Call | None:
        return self.scene.call if self.scene else None

    def step(self, env: Environment, action: str | CallRefused | None, max_turns: int) -> Observation:
        """Runs the environment's code, perhaps on another thread."""
        try:
            if self.play is None or action is None:
                self.play = env.play(self.job.task)
                observation = next(self.play)
            elif isinstance(action, CallRefused):
                observation = self.play.throw(action)
            else:
                observation = self.play.send(action)
        except StopIteration:
            raise RuntimeError("play() returned before it yielded done=True") from None
        if not isinstance(observation, Observation):
            raise TypeError(f"play() yielded a {type(observation).__name__}, not an Observation")
        if not math.isfinite(observation.reward):
            raise ValueError(f"the reward is {observation.reward}")
        if observation.done or (len(self.past) >= max_turns and not observation.call):
            self.play.close()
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
