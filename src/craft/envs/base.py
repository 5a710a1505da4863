"""What every environment offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field

from craft.envs.calls import Call
from craft.envs.reply import without_reasoning
from craft.episode import Episode, Hint, Message, Task


@dataclass(frozen=True)
class Observation:
    text: str
    actions: Sequence[str] = ()
    """The commands on offer, for prompts that list them."""
    reward: float = 0.0
    """For the last action. An episode's reward is the sum."""
    done: bool = False
    success: bool = False
    score: float | None = None
    """Partial credit from 0 to 1, where the benchmark reports one. The episode keeps the last."""
    messages: Sequence[Message] = ()
    """What a conversation goes on with in place of `text`, such as tools' results, or what it opens with."""
    refused: bool = False
    """Whether the environment refused the last action. That turn then counts as malformed."""
    credit_so_far: Callable[[], float] | None = field(default=None, compare=False, repr=False)
    """Gives a last reward if the episode runs out of turns or tokens here. `play` may be closed by then."""
    feedback: str = ""
    """About the attempt, for `teacher.hint=feedback`. The student never sees it."""
    call: Callable[[], Call] | None = field(default=None, compare=False, repr=False)
    """Gives a whole conversation in place of `text`. It is asked late, so that it can choose among many."""
    unheard: bool = False
    """Whether the reply to the last call reached nobody. That turn is then taken back."""
    answer: str | None = None
    """What the episode came to, for `judge`."""
    state: object = field(default=None, compare=False, repr=False)
    """The episode keeps it for `judge`."""


@dataclass(frozen=True)
class StepCount:
    """How far training has come, for rewards that change along the way."""

    steps_done: int = 0
    steps: int = 0


@dataclass(frozen=True)
class Action:
    text: str
    valid: bool = True
    """False if the response was malformed. The turn is penalised, and `text` is still played."""


Play = Generator[Observation, str, None]
"""Yields the first observation, then one more for each action that it is sent."""


def tagged(response: str, tag: str) -> str | None:
    """The text inside the first `<tag>...</tag>` outside the reasoning, or None."""
    body, closed, _ = without_reasoning(response).partition(f"</{tag}>")
    _, opened, inside = body.rpartition(f"<{tag}>")
    return inside.strip() if opened and closed else None


class Environment(ABC):
    """Subclasses write `tasks` and `play`. The constructor only checks and keeps its arguments."""

    stop: Sequence[str] = ("</action>",)
    """Generation ends with the token that completes one of these."""
    threads: int = 0
    """Worker threads for environments that wait on something. 0 steps episodes in the caller."""
    max_open: int = 1024
    """Episodes under way at once on each rank."""
    round_patience: float = 0.0
    """Above 0, calls are sampled in rounds, so that timing changes no batch. A round waits this long."""
    turn_limit: int | None = None
    """The environment's own, known after `prepare`. A lower `rollout.max_turns` gets a warning."""

    @abstractmethod
    def tasks(self, split: str) -> Sequence[Task]:
        """The split's tasks, in an order that depends on no seed and no file system."""

    @abstractmethod
    def play(self, task: Task) -> Play:
        """One episode. Many are open at once, so keep its state in local variables."""

    def parse(self, response: str) -> Action:
        """The action in a response. One that its reasoning quotes must not count: see `without_reasoning`."""
        text = tagged(response, "action")
        return Action("", valid=False) if text is None else Action(text)

    def judge(self, episodes: Sequence[Episode], progress: StepCount) -> Sequence[Episode | None]:
        """The last word on a rank's finished episodes, for rewards that come in batches. None drops one."""
        return episodes

    def cell(self, task: Task, column: str) -> Hint | None:
        """For `teacher.hint=column` and `method=sft`. By default, an entry of a dict in `task.data`."""
        value = task.data.get(column) if isinstance(task.data, Mapping) else None
        return None if value is None else str(value).strip() or None

    def expert(self, task: Task, history: Sequence[tuple[str, str]], observation: Observation) -> str:
        """A good whole reply, for `method=sft`. `history` has each earlier observation's text and action."""
        raise NotImplementedError

    def prepare(self) -> None:  # noqa: B027
        """Fetch, index and check what is needed, before any model loads. Every rank calls it."""

    def end_rollout(self) -> None:  # noqa: B027
        """Stop what still runs. A rollout that is abandoned leaves episodes open."""

    def facts(self) -> dict[str, str]:
        """Choices made at run time that change rewards. A resume under other facts is refused."""
        return {}

    def digests(self) -> dict[str, str]:
        """Short hashes, by name, of what training reads from the tasks. A resume names any that differ."""
        return {}

    def caveats(self) -> list[str]:
        """Why scores will not compare with published ones. Said when a run starts, and in its report."""
        return []
