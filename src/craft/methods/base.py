"""A method says what to collect, how to weigh it, and what the terms of its loss are."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from craft.config.settings import AdvantageSettings
from craft.episode import Group
from craft.errors import CraftError
from craft.methods.base_loss import BaseLoss
from craft.methods.batch import Batch, by_turn, joined, spread, turns_of
from craft.methods.memory import Memory, storable
from craft.methods.parts import Collection
from craft.methods.tokens import Coefficients, ScoredGroup, Term, Tokens

# A method that defined one of these would train as if it had not.
_MOVED = dict.fromkeys(("teacher_top_k", "rivals", "reads_old_early"), "needs") | dict.fromkeys(
    ("skills_in_prompt", "resamplings", "other_author", "authors", "replay", "most_replayed"), "collection"
)


@dataclass(frozen=True)
class Needs:
    """The scores that a method reads. craft makes only the passes that these take."""

    teacher: bool = False
    """Whether the teacher scores every reply."""
    reference: bool = False
    """Whether the initial weights score every reply."""
    old: bool = False
    """Whether the old log-probabilities must be there before the update. `credit` is called only then."""
    top_k: int = 0
    """How many of the teacher's likeliest tokens `Tokens.buckets` covers. It needs `teacher` too."""
    rivals: int = 0
    """`Tokens.rival` is drawn from this many of the student's likeliest other tokens."""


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

    `collection` says what a step collects, and `needs` which scores it gets. `weigh` then calls `advantages`
    and `credit` for each group, and `vet` once. `terms` is called for each micro-batch of the update.
    """

    def __init_subclass__(cls) -> None:
        for name in _MOVED.keys() & vars(cls).keys():
            raise CraftError(f"{cls.__name__}.{name} is now a part of `{_MOVED[name]}`. See CHANGELOG.md.")

    @property
    def collection(self) -> Collection:
        """What a step collects. To add a part, return `replace(super().collection, ...)`."""
        return Collection()

    @property
    def needs_teacher(self) -> bool:
        """Return True to have the teacher score every reply, for `Tokens.teacher`."""
        return False

    @property
    def needs_reference(self) -> bool:
        """Return True to have the initial weights score every reply, for `Tokens.ref`."""
        return False

    @property
    def needs(self) -> Needs:
        """All the scores that it reads. By default they follow from the two properties above, and from
        whether it has a `credit` or a `vet` of its own. Return `replace(super().needs, ...)` to ask for more.
        """
        compares = type(self).credit is not Method.credit or type(self).vet is not Method.vet
        return Needs(self.needs_teacher, self.needs_reference, old=compares)

    @property
    def control_law(self) -> ControlLaw | None:
        """The rule that sets lambda and mu for each step. With None, `fixed_coefficients` sets them."""
        return None

    def fixed_coefficients(self) -> tuple[float, float]:
        """Returns lambda and mu for a method without a `control_law`. `terms` gets them in `coefficients`."""
        return 0.0, 0.0

    def weigh(self, batch: Batch, memory: Memory, settings: AdvantageSettings) -> tuple[Batch, Memory]:
        """Returns the batch with its advantages, credit and weights in imitation, and the next step's memory.

        It changes neither argument: `advantages`, `credit` and `vet` work on copies.
        """
        batch = batch.with_turns(turn.copy() for turn in batch.turns)
        for group in filter(turns_of, batch.groups):
            self._weigh_group(group, settings)
        for turn in turns_of(*batch.replayed):
            turn.imitation = 1.0
        of_parts = self.collection.remember(batch.groups, memory)
        own = deepcopy({key: value for key, value in memory.items() if key not in of_parts})
        figures = dict(self.vet(batch.groups, own))
        if taken := own.keys() & of_parts.keys():
            raise CraftError(f"memory[{min(taken)!r}] belongs to the method's hints or replay. Rename yours.")
        if credited := [turn for turn in batch.turns if turn.credit is not None]:
            credit = torch.from_numpy(np.concatenate([turn.credit for turn in credited]))  # type: ignore[misc]
            figures |= self.credit_metrics(credit, spread([turn.advantage for turn in credited], credited))
            for turn in (turn for turn in batch.turns if turn.credit is None):
                turn.credit = np.zeros(len(turn.token_ids), np.float32)
        return replace(batch, figures=figures, rho=figures.get("credit/rho")), storable(
            own, "memory"
        ) | of_parts

    def _weigh_group(self, group: Group, settings: AdvantageSettings) -> None:
        for turn, weight in zip(turns_of(group), self.collection.imitation(group), strict=True):
            turn.imitation = weight
        own = replace(group, episodes=[episode for episode in group.episodes if episode.author == "student"])
        if not (turns := turns_of(own)):
            return
        for turn, advantage in zip(turns, self.advantages(own, settings), strict=True):
            turn.advantage = float(advantage)
        if self.needs.old and (credit := self.credit(_as_tokens(own))) is not None:
            for turn, values in zip(turns, by_turn(credit.float(), turns), strict=True):
                turn.credit = values

    def advantages(self, group: Group, settings: AdvantageSettings) -> Tensor:
        """Returns a tensor with one advantage for each of `group.turns`. By default they are GRPO's.

        The group holds the student's own episodes. `settings` has the config's `advantage.over` and
        `advantage.malformed_penalty` as attributes.
        """
        return BaseLoss().advantages(group, settings)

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

    def terms(self, tokens: Tokens, coefficients: Coefficients) -> dict[str, Term]:
        """Returns the parts of the loss for one micro-batch, each under the name that it is logged by."""
        raise NotImplementedError


def _as_tokens(group: Group) -> ScoredGroup:
    turns, episodes = turns_of(group), group.episodes
    old = joined(turn.old_logp for turn in turns)
    assert old is not None
    return ScoredGroup(
        episode=spread([index for index, episode in enumerate(episodes) for _ in episode.turns], turns),
        turn=spread([number for episode in episodes for number in range(len(episode.turns))], turns),
        offset=torch.cat([torch.arange(len(turn.token_ids)) for turn in turns]),
        advantage=spread([turn.advantage for turn in turns], turns),
        old=old,
        teacher=joined(turn.teacher_logp for turn in turns),
        trust=spread([turn.trust for turn in turns], turns),
    )
