"""What a method is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from craft.config.settings import AdvantageSettings
from craft.episode import Author, Group
from craft.methods.base_loss import BaseLoss

Memory = dict[str, Any]
"""What a method keeps from step to step. Plain data, as it goes into the checkpoint."""


@dataclass(frozen=True)
class ScoredGroup:
    """Every response token of one group, in order of episode, turn and offset. All shapes are [T]."""

    episode: Tensor
    turn: Tensor
    """The turn's number within its episode, from 0."""
    offset: Tensor
    """The token's place within its turn, from 0."""
    advantage: Tensor
    old: Tensor
    teacher: Tensor | None
    trust: Tensor | None = None
    """0 where the teacher had no hint. `teacher` is then `old`."""


@dataclass(frozen=True)
class Tokens:
    """The response tokens of one micro-batch. All shapes are [T]."""

    logp: Tensor
    """Carries the gradient, as do `entropy` and `rival`."""
    entropy: Tensor
    old: Tensor
    advantage: Tensor
    ref: Tensor | None = None
    teacher: Tensor | None = None
    credit: Tensor | None = None
    rival: Tensor | None = None
    """The log-probability of a token drawn from the student's likeliest others."""
    importance: Tensor | None = None
    """The truncated weight for the gap between sampler and trainer, where it is switched on."""
    trust: Tensor | None = None
    """How far the turn is to be distilled: 0 where the teacher had no hint, else what `vet` left."""
    buckets: Tensor | None = None
    """[T, k + 1], with gradient: log-probabilities of the teacher's top k tokens, and of all the rest."""
    teacher_buckets: Tensor | None = None
    turn: Tensor | None = None
    """Numbers the micro-batch's turns from 0. A turn is never split between micro-batches."""
    sampled: Tensor | None = None
    """For a method with an `other_author`: 1 where the student sampled the token, and 0 where it did not."""


@dataclass(frozen=True)
class Coefficients:
    """What changes from step to step. `step` counts from 1."""

    step: int
    lam: float
    mu: float


@dataclass(frozen=True)
class Term:
    """Adds `weight * Agg[values]` to the loss and logs `Agg[values]`. A weight of 0 only logs."""

    weight: float
    values: Tensor


class ControlLaw(Protocol):
    """Pillar 2's arithmetic. The callback that uses it holds the state: one moving average."""

    @property
    def initial_ema(self) -> float: ...

    def update(self, ema: float, rho: float, step: int) -> float:
        """The average after `step` has ended."""

    def coefficients(self, ema: float) -> tuple[float, float]:
        """Lambda and mu."""


class Method:
    """The trainer reads only what is declared here, and never asks for a method's name."""

    @property
    def needs_teacher(self) -> bool:
        return False

    @property
    def teacher_top_k(self) -> int:
        """The k of `Tokens.buckets`. 0 for none."""
        return 0

    @property
    def needs_reference(self) -> bool:
        return False

    @property
    def rivals(self) -> int:
        """`Tokens.rival` is drawn from this many of the student's likeliest other tokens. 0 for none."""
        return 0

    @property
    def skills_in_prompt(self) -> bool:
        """Whether the student itself sees the skills in training."""
        return False

    @property
    def control_law(self) -> ControlLaw | None:
        """If given, it sets lambda and mu, following the step's `credit/rho`."""
        return None

    def fixed_coefficients(self) -> tuple[float, float]:
        """Lambda and mu where there is no control law."""
        return 0.0, 0.0

    @property
    def resamplings(self) -> int:
        """How often a step may draw new tasks in place of groups whose scores are all equal."""
        return 0

    @property
    def reads_old_early(self) -> bool:
        """Whether `old` is read before the update, whose forward pass could otherwise supply it."""
        return type(self).credit is not Method.credit or type(self).vet is not Method.vet

    @property
    def other_author(self) -> Author | None:
        """Who else writes episodes beside the student."""
        return None

    def authors(self, group: Group, round: int, size: int, memory: Memory) -> Sequence[Author]:
        """Of the group's next episodes. Rounds count from 0, and go on until no group gets any."""
        return [] if round else ["student"] * size

    def advantages(self, group: Group, settings: AdvantageSettings) -> Tensor:
        """One for each of `group.turns`, from the episodes' rewards and texts."""
        return BaseLoss().advantages(group, settings)

    def vet(self, groups: Sequence[Group], memory: Memory) -> dict[str, float]:
        """May change the scored turns' `trust` and `advantage`, and returns figures to log."""
        return {}

    def credit(self, group: ScoredGroup) -> Tensor | None:
        """A detached weight for each token, computed once a step and returned in `Tokens.credit`."""
        return None

    def credit_metrics(self, credit: Tensor, advantage: Tensor) -> dict[str, float]:
        """Figures over all the step's tokens, for methods that give credit."""
        return {}

    def terms(self, tokens: Tokens, coefficients: Coefficients) -> dict[str, Term]:
        """The loss, by the metric name under which each part is logged."""
        raise NotImplementedError
