"""The plain types that flow from tasks to the loss."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

TokenIds = NDArray[np.int32]
TokenValues = NDArray[np.float32]
Message = dict[str, Any]
"""As chat templates take it: a role, content, and perhaps tool calls."""
ToolSchema = dict[str, Any]
Hint = str | Sequence[Message]
"""Text, or messages that stand before the task as they are."""
Author = Literal["student", "hinted", "script", "replay"]
"""Who wrote an episode's replies: the student, the student with a hint, a script, or an earlier step."""
EpisodeEnding = Literal["done", "out_of_turns", "out_of_tokens"]


@dataclass(frozen=True)
class Task:
    """One problem for the model to solve. `Environment.tasks` returns these, and `play` is given one."""

    id: str
    """A name that is unique within the environment, and the same on every machine."""
    text: str
    """What the model is asked to do. Prompt templates get it as `task`."""
    kind: str = ""
    """The type or source of the task. It chooses the skill, and evaluation is broken down by it."""
    template: str = ""
    """The name of a family of like tasks. `rollout.holdout` keeps whole families out of training.

    If it is empty, the task is a family of its own.
    """
    data: Any = field(default=None, compare=False, repr=False)
    """Whatever the environment needs to play the task, such as the right answer. It must be picklable."""
    messages: Sequence[Message] = field(default=(), compare=False, repr=False)
    """Chat messages that begin the conversation, in place of `prompt.template`."""
    tools: Sequence[ToolSchema] = field(default=(), compare=False, repr=False)
    """JSON schemas of the tools that the chat template offers to the model."""
    chat_options: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)
    """Arguments for the chat template. They take precedence over `model.chat_options`."""
    identity: str = field(default="", compare=False, repr=False)
    """Tasks with the same identity are repeats of one task, and count once in an evaluation.

    If it is empty, tasks are the same if their text and their `data` are. Without `data`, the id decides.
    """
    question: str = field(default="", compare=False, repr=False)
    """A task is not trained on if an evaluated task has the same question. By default it is the identity."""


@dataclass(frozen=True)
class Opening:
    """How one of an agent's sequences began. The prompt ids of all its turns begin with that turn's."""

    turn: int
    """Its place in the episode."""
    tools: Sequence[ToolSchema]
    chat_options: Mapping[str, Any]


@dataclass
class Turn:
    """One prompt and the model's reply to it."""

    prompt: str
    """The text of the prompt. In a conversation, it holds only what is new since the last reply."""
    response: str
    """The whole reply, with any reasoning."""
    action: str
    """The action that `Environment.parse` found in the reply."""
    valid: bool
    """False if the reply was malformed, or the environment refused its action."""
    prompt_ids: TokenIds
    token_ids: TokenIds
    """The reply's token ids. Every per-token array of the turn has one entry for each."""
    sampler_logp: TokenValues
    """NaN where the student did not sample the token under `prompt_ids`."""
    teacher_prompt_ids: TokenIds | None = None
    """The prompt with its hint. None where there is no teacher, or nothing to show it."""
    shortened: bool = False
    observation: str = ""
    """The environment's text that the reply answered."""
    reward: float = 0.0
    """Of the observation that followed."""
    messages: Sequence[Message] = ()
    """`prompt`, with its roles and any system message."""
    answer: Message | None = None
    """The reply as a message, with its tool calls parsed."""
    opening: Opening | None = None
    """Only where the turn answers an agent's call."""


@dataclass
class Episode:
    """One attempt at a task."""

    task: Task
    """The task that was played."""
    turns: list[Turn] = field(default_factory=list)
    """The turns, in the order in which they were played."""
    reward: float = 0.0
    """The sum of the observations' rewards, or what `Environment.judge` put in its place."""
    success: bool = False
    """Whether the task was solved."""
    score: float | None = None
    """Partial credit from 0 to 1, if the environment gives any."""
    conversation: bool = False
    """Whether each turn's prompt ids begin with the last turn's prompt and reply, but see `Turn.opening`."""
    figures: dict[str, float] = field(default_factory=dict)
    """Numbers to log, by name. Each is logged as its mean over the episodes that have it."""
    ending: EpisodeEnding = "done"
    """Why the episode ended: `done`, `out_of_turns` or `out_of_tokens`."""
    last_observation: str = ""
    feedback: str = ""
    """What the environment or a reward function said about the attempt."""
    author: Author = "student"
    """Who wrote the replies: the `student`, the student with a hint (`hinted`), or a `script` to imitate.

    Whoever it was, each turn's `prompt_ids` are the student's own, without a hint.
    """
    answer: str | None = None
    """The `answer` of the last observation, such as what an agent returned."""
    state: Any = field(default=None, compare=False, repr=False)
    """The last `state` that an observation gave. `judge` must clear one that cannot be pickled."""
    failure: str = ""
    """Why it has no reward of its own, if an agent, environment or scorer raised or returned nothing.

    It is then no success, and its `reward` is no higher than that of any sibling.
    """
    unscored: bool = False
    """Whether the `failure` is only that a judge returned no score."""

    def fail(self, cause: str, unscored: bool = False) -> None:
        """Marks it as failed. Unless it is only `unscored`, its last turn counts as malformed."""
        if not self.failure:
            self.failure, self.unscored, self.success = cause, unscored, False
        if self.turns and not self.unscored:
            self.turns[-1].valid = False


@dataclass
class Group:
    """The episodes that one step played for one task. They are each other's siblings."""

    index: int
    """A number that no other group has, of those that the step learns from."""
    task: Task
    """The task that all the episodes played."""
    episodes: list[Episode]
    """The episodes, also those that failed."""
    skill: str = ""
    """The name of the task's own skill, where it has one."""

    @property
    def topic(self) -> str:
        """The type of the task: its `kind`, or else the name of its skill, or else `all`."""
        return str(self.task.kind or self.skill or "all")  # A checkpoint cannot hold NumPy's strings.

    @property
    def turns(self) -> list[Turn]:
        """The turns of all the episodes, one episode after another."""
        return [turn for episode in self.episodes for turn in episode.turns]

    @property
    def first_half(self) -> list[Episode]:
        """The student's episodes that are played before it is known whether the task gets a hint.

        Its later ones are mostly on tasks that it has just solved, so a mean over all would flatter it.
        """
        played = [episode for episode in self.episodes if episode.author != "script"]
        return [episode for episode in played[: (len(played) + 1) // 2] if episode.author == "student"]
