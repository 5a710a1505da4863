"""The plain types that flow from tasks to the loss."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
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
Author = Literal["student", "hinted", "script"]
"""Who wrote an episode's replies: the student, the student with a hint, or a column or an expert."""
EpisodeEnding = Literal["done", "out_of_turns", "out_of_tokens"]


@dataclass(frozen=True)
class Task:
    id: str
    """Unique within the environment, and the same on every machine."""
    text: str
    """What the agent is asked to do. Every prompt shows it."""
    kind: str = ""
    """The task type or source. It picks the skill, and evaluation is broken down by it."""
    template: str = ""
    """Tasks with one template fall on one side of the OOD split. Empty means the task's id."""
    data: Any = field(default=None, compare=False, repr=False)
    """Whatever the environment needs to play the task. Must be picklable."""
    messages: Sequence[Message] = field(default=(), compare=False, repr=False)
    """How the conversation begins, in place of `prompt.template`."""
    tools: Sequence[ToolSchema] = field(default=(), compare=False, repr=False)
    """Offered through the chat template."""
    chat_options: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)
    """For the chat template, over those of `model.chat_options`."""


@dataclass
class TeacherScores:
    """What the teacher was shown in a turn, and what it made of the reply."""

    prompt_ids: TokenIds | None = None
    """None where it has nothing to be shown."""
    logp: TokenValues | None = None
    top: TokenIds | None = None
    """[tokens, k]: its likeliest tokens."""
    buckets: TokenValues | None = None
    """[tokens, k + 1]: its log-probabilities of those, and of all the rest together."""
    student_buckets: TokenValues | None = None
    """The student's of the same, at the step's start."""


@dataclass(frozen=True)
class Opening:
    """How one of an agent's sequences began. The prompt ids of all its turns begin with that turn's."""

    turn: int
    """Its place in the episode."""
    tools: Sequence[ToolSchema]
    chat_options: Mapping[str, Any]


@dataclass
class Turn:
    """One prompt and one response. Per-token arrays have one entry for each of `token_ids`."""

    prompt: str
    """In a conversation, only what is new since the last reply."""
    response: str
    action: str
    valid: bool
    prompt_ids: TokenIds
    token_ids: TokenIds
    sampler_logp: TokenValues
    """NaN where the student did not sample the token under `prompt_ids`."""
    teacher: TeacherScores = field(default_factory=TeacherScores)
    shortened: bool = False
    advantage: float = 0.0
    old_logp: TokenValues | None = None
    ref_logp: TokenValues | None = None
    credit: TokenValues | None = None
    trust: float = 1.0
    """This turn's weight in distillation."""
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

    # The names by which users' methods and callbacks read the teacher's scores.
    teacher_prompt_ids = property(attrgetter("teacher.prompt_ids"))
    teacher_logp = property(attrgetter("teacher.logp"))
    teacher_top = property(attrgetter("teacher.top"))
    teacher_buckets = property(attrgetter("teacher.buckets"))
    old_buckets = property(attrgetter("teacher.student_buckets"))


@dataclass
class Episode:
    task: Task
    turns: list[Turn] = field(default_factory=list)
    reward: float = 0.0
    success: bool = False
    score: float | None = None
    conversation: bool = False
    """Whether each turn's prompt ids begin with the last turn's prompt and reply, but see `Turn.opening`."""
    figures: dict[str, float] = field(default_factory=dict)
    """Each is logged as its mean over the episodes that have it."""
    ending: EpisodeEnding = "done"
    last_observation: str = ""
    feedback: str = ""
    """What the environment or a reward function said about the attempt."""
    author: Author = "student"
    """Whoever it is, each turn's `prompt_ids` are the student's, without a hint."""
    answer: str | None = None
    """What an agent returned, for reward functions to score."""
    state: Any = field(default=None, compare=False, repr=False)
    """The environment's own. `judge` drops it, as episodes go on to other ranks."""


@dataclass
class Group:
    """Siblings: the episodes that one step sampled for one task. `index` is unique in the step."""

    index: int
    task: Task
    episodes: list[Episode]
    skill: str = ""
    """The name of the task's own skill, where it has one."""

    @property
    def topic(self) -> str:
        """The type of task, by which a method keeps its evidence."""
        return self.task.kind or self.skill or "all"

    @property
    def turns(self) -> list[Turn]:
        return [turn for episode in self.episodes for turn in episode.turns]
