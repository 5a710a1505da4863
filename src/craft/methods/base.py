"""What a method is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from craft.config.settings import AdvantageSettings
from craft.episode import Author, Episode, Group
from craft.methods.base_loss import BaseLoss

Memory = dict[str, Any]
"""What a method keeps from step to step. Plain data, as it goes into the checkpoint."""


@dataclass(frozen=True)
class ScoredGroup:
    """All the reply tokens of one group, as `Method.credit` gets them.

    Each field is a tensor with one entry for each token, ordered by episode, then turn, then position. None
    of them carries a gradient.
    """

    episode: Tensor
    """The number of the token's episode within the group, from 0."""
    turn: Tensor
    """The number of the token's turn within its episode, from 0."""
    offset: Tensor
    """The token's position within its reply, from 0."""
    advantage: Tensor
    """The advantage of the token's turn."""
    old: Tensor
    """The student's log-probability of the token, under the weights that began the step."""
    teacher: Tensor | None
    """The teacher's log-probability of the token. It is None unless the method sets `needs_teacher`."""
    trust: Tensor | None = None
    """0 where the teacher had no hint, and otherwise 1. Where it is 0, `teacher` equals `old`."""


@dataclass(frozen=True)
class Tokens:
    """The reply tokens of one micro-batch, as `Method.terms` gets them.

    Each field is a tensor with one entry for each token, unless it says otherwise. A micro-batch holds whole
    turns from any groups, so it cannot be used to compare siblings. A field that the method has not asked for
    is None.
    """

    logp: Tensor
    """The token's log-probability under the current weights. It carries the gradient."""
    entropy: Tensor
    """The entropy of the model's distribution at the token. It carries the gradient."""
    old: Tensor
    """The token's log-probability under the weights that began the step."""
    advantage: Tensor
    """The advantage of the token's turn."""
    ref: Tensor | None = None
    """The token's log-probability under the initial weights. Ask for it with `needs_reference`."""
    teacher: Tensor | None = None
    """The teacher's log-probability of the token. Ask for it with `needs_teacher`."""
    credit: Tensor | None = None
    """What `Method.credit` returned for the token."""
    rival: Tensor | None = None
    """The log-probability of another likely token, drawn at random. It carries the gradient.

    Ask for it with `rivals`.
    """
    importance: Tensor | None = None
    """The weight that corrects for the sampler's rounding. It is there if `update.importance_cap` is set."""
    trust: Tensor | None = None
    """The weight of the token's turn in distillation. It comes with `needs_teacher`.

    It is 0 where the teacher had no hint and otherwise 1, unless `Method.vet` changed it.
    """
    buckets: Tensor | None = None
    """The student's log-probabilities of the teacher's k likeliest tokens, and of all the others together.

    Its shape is `[tokens, k + 1]`, and it carries the gradient. Ask for it with `teacher_top_k`.
    """
    teacher_buckets: Tensor | None = None
    """The teacher's log-probabilities of the same k + 1 outcomes."""
    turn: Tensor | None = None
    """The number of the token's turn within the micro-batch, from 0."""
    sampled: Tensor | None = None
    """1 where the student sampled the token without a hint, and otherwise 0. It comes with `other_author`."""


@dataclass(frozen=True)
class Coefficients:
    """The numbers that may change from step to step, as `Method.terms` gets them.

    `lam` and `mu` come from the method's `control_law` if it has one, and otherwise from its
    `fixed_coefficients`.
    """

    step: int
    """The number of the current step, from 1."""
    lam: float
    """Lambda, the weight of the method's own term, such as its distillation loss."""
    mu: float
    """Mu, the weight of the KL penalty."""


@dataclass(frozen=True)
class Term:
    """One part of the loss.

    craft averages `values` over the mini-batch and over all ranks, as `update.aggregation` says. It logs that
    average, and adds `weight` times the average to the loss.
    """

    weight: float
    """The term's weight in the loss. With 0, the term is only logged."""
    values: Tensor
    """A tensor with one value for each token of the micro-batch."""


class ControlLaw(Protocol):
    """A rule that sets the weights lambda and mu for each step, as CRAFT's controller (Pillar 2) does.

    It follows rho, the number that the method's `credit_metrics` returns as `credit/rho`. The rule keeps no
    state. craft holds one moving average of rho for it, and stores that in checkpoints.
    """

    @property
    def initial_ema(self) -> float:
        """The moving average before the first step."""

    def update(self, ema: float, rho: float, step: int) -> float:
        """Returns the new moving average, given the last one and the rho of the step just ended."""

    def coefficients(self, ema: float) -> tuple[float, float]:
        """Returns lambda and mu for a step that begins with this moving average."""


class Method:
    """The base class of training methods. Only `terms` must be written. To build on GRPO, subclass `Grpo`.

    The properties say which inputs the method needs, and craft computes only those. In each step it calls
    `authors` while the episodes are played. It then calls `advantages` and `credit` for each group, `vet`
    once for all groups, and `terms` for each micro-batch of the update.
    """

    @property
    def needs_teacher(self) -> bool:
        """Return True to have the teacher score every reply, for `Tokens.teacher`."""
        return False

    @property
    def teacher_top_k(self) -> int:
        """How many of the teacher's likeliest tokens `Tokens.buckets` covers. 0 leaves the buckets out.

        A number above 0 needs `needs_teacher` too.
        """
        return 0

    @property
    def needs_reference(self) -> bool:
        """Return True to have the initial weights score every reply, for `Tokens.ref`."""
        return False

    @property
    def rivals(self) -> int:
        """`Tokens.rival` is drawn from this many of the student's likeliest other tokens. 0 draws none."""
        return 0

    @property
    def skills_in_prompt(self) -> bool:
        """Return True to show the skills to the student itself during training."""
        return False

    @property
    def control_law(self) -> ControlLaw | None:
        """The rule that sets lambda and mu for each step. With None, `fixed_coefficients` sets them."""
        return None

    def fixed_coefficients(self) -> tuple[float, float]:
        """Returns lambda and mu for a method without a `control_law`. `terms` gets them in `coefficients`."""
        return 0.0, 0.0

    @property
    def resamplings(self) -> int:
        """How many more batches a step may play, to replace the groups whose scores are all equal."""
        return 0

    @property
    def reads_old_early(self) -> bool:
        """Whether the method needs the old log-probabilities before the update begins.

        It is True if the method overrides `credit` or `vet`. With False, `credit` is not called, and craft
        may save a forward pass.
        """
        return type(self).credit is not Method.credit or type(self).vet is not Method.vet

    @property
    def other_author(self) -> Author | None:
        """Who writes episodes beside the student, if `authors` ever names anyone else.

        `hinted` is the student with the hint in its prompt. `script` is a column of replies, or the
        environment's expert.
        """
        return None

    def authors(self, group: Group, round: int, size: int, memory: Memory) -> Sequence[Author]:
        """Returns who writes each of the group's next episodes: `student`, or the method's `other_author`.

        A step plays in rounds, which count from 0, until no group asks for more. `group` holds the episodes
        of the earlier rounds, and `size` is `rollout.group_size`. `memory` is the dict that `vet` keeps. By
        default, the student plays the whole group in round 0.
        """
        return [] if round else ["student"] * size

    @property
    def most_replayed(self) -> int:
        """The most episodes that `replay` returns for each task of a step. The memory plan counts them."""
        return 0

    def replay(self, groups: Sequence[Group], memory: Memory) -> list[Episode]:
        """Episodes of earlier steps that this step's update learns from too, beside its own `groups`.

        They keep the advantages that their turns have, and their credit is 0. They are neither recorded nor
        counted as played.
        """
        return []

    def advantages(self, group: Group, settings: AdvantageSettings) -> Tensor:
        """Returns a tensor with one advantage for each of `group.turns`. By default they are GRPO's.

        `settings` has the config's `advantage.over` and `advantage.malformed_penalty` as attributes.
        """
        return BaseLoss().advantages(group, settings)

    def vet(self, groups: Sequence[Group], memory: Memory) -> dict[str, float]:
        """Looks over all of a step's groups before the update, and may change how much each turn counts.

        It runs once in each step, after `advantages` and `credit`. Set a turn's `advantage` to change its
        policy loss, or its `trust` to change its weight in distillation. Return any figures to log, by name.

        `memory` is a dict that lasts from step to step. It goes into the checkpoint, so keep only plain data
        in it. Every rank calls `vet` with the same groups, and must come to the same result.

        Example:
            import craft
            from craft.methods import Grpo, checked


            @checked
            class OnlyBetter(Grpo):
                def vet(self, groups, memory):
                    worse = [turn for group in groups for turn in group.turns if turn.advantage < 0]
                    for turn in worse:
                        turn.advantage = 0.0
                    memory["dropped"] = memory.get("dropped", 0) + len(worse)
                    return {"train/dropped_so_far": memory["dropped"]}


            craft.train("experiment=smoke", "steps=1", method=OnlyBetter())
        """
        return {}

    def credit(self, group: ScoredGroup) -> Tensor | None:
        """Returns one number for each of the group's tokens, or None if the method gives no credit.

        This is the place to compare siblings token by token. It runs once in each step, and the numbers come
        back in `Tokens.credit` without a gradient.
        """
        return None

    def credit_metrics(self, credit: Tensor, advantage: Tensor) -> dict[str, float]:
        """Returns figures to log, by name, from the credit and the advantage of all the step's tokens.

        It is called only if `credit` returned something. A method with a `control_law` must return
        `credit/rho` here.
        """
        return {}

    def terms(self, tokens: Tokens, coefficients: Coefficients) -> dict[str, Term]:
        """Returns the parts of the loss for one micro-batch, each under the name that it is logged by."""
        raise NotImplementedError
