"""The plain types that flow from tasks to the loss."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

TokenIds = NDArray[np.int32]
TokenValues = NDArray[np.float32]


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


@dataclass
class Turn:
    """One prompt and one response. Per-token arrays have one entry for each of `token_ids`."""

    prompt: str
    response: str
    action: str
    valid: bool
    prompt_ids: TokenIds
    token_ids: TokenIds
    sampler_logp: TokenValues
    teacher_prompt_ids: TokenIds | None = None
    """None where the teacher has nothing to be shown."""
    shortened: bool = False
    advantage: float = 0.0
    old_logp: TokenValues | None = None
    teacher_logp: TokenValues | None = None
    ref_logp: TokenValues | None = None
    credit: TokenValues | None = None
    teacher_top: TokenIds | None = None
    """[tokens, k]: the teacher's likeliest tokens."""
    teacher_buckets: TokenValues | None = None
    """[tokens, k + 1]: its log-probabilities of those, and of all the rest together."""
    trust: float = 1.0
    """From 0 to 1: how far this turn is distilled."""


@dataclass
class Episode:
    task: Task
    turns: list[Turn] = field(default_factory=list)
    reward: float = 0.0
    success: bool = False
    score: float | None = None


@dataclass
class Group:
    """Siblings: the episodes that one step sampled for one task. `index` is unique in the step."""

    index: int
    task: Task
    episodes: list[Episode]
    skill: str = ""
    """The name of the task's own skill, where it has one."""

    @property
    def turns(self) -> list[Turn]:
        return [turn for episode in self.episodes for turn in episode.turns]
