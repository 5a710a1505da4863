"""A step's episodes with their scores, as `score` makes them and `Method.weigh` completes them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from craft.episode import Episode, Group, TokenIds, TokenValues, Turn


@dataclass
class ScoredTurn(Turn):
    """A turn as a method's `advantages` and `vet` get it. Each array has one entry for each token."""

    old_logp: TokenValues | None = None
    """The student's log-probability of each token at the start of the step."""
    ref_logp: TokenValues | None = None
    teacher_logp: TokenValues | None = None
    """The teacher's log-probability of each token, or None if the method has no teacher."""
    teacher_top: TokenIds | None = None
    """[tokens, k]: the teacher's likeliest tokens."""
    teacher_buckets: TokenValues | None = None
    """[tokens, k + 1]: its log-probabilities of those, and of all the rest together."""
    old_buckets: TokenValues | None = None
    """The student's of the same, at the start of the step."""
    trust: float = 1.0
    """The turn's weight in distillation, which `Method.vet` may change. It is 0 without a hint."""
    advantage: float = 0.0
    """The advantage of every token in a reply of the student's own. `Method.vet` may change it."""
    imitation: float = 0.0
    """The weight with which a hinted, scripted or replayed reply is imitated."""
    credit: TokenValues | None = None

    def copy(self) -> Self:
        """With scores of its own. The token ids are shared."""
        scores = {name: value for name, value in vars(self).items() if not name.endswith("_ids")}
        arrays: dict[str, Any] = {name: a.copy() for name, a in scores.items() if isinstance(a, np.ndarray)}
        return replace(self, **arrays)

    def with_old(self, logp: TokenValues) -> Self:
        """Where the teacher had no hint, there is no gap."""
        return replace(self, old_logp=logp, teacher_logp=self.teacher_logp if self.trust else logp)


@dataclass(frozen=True)
class Batch:
    """A step's episodes, each of whose turns is a `ScoredTurn`."""

    groups: Sequence[Group]
    """The groups that the step played and learns from."""
    replayed: Sequence[Episode] = ()
    """Episodes of earlier steps that it learns from again."""
    figures: Mapping[str, float] = field(default_factory=dict)
    """What the method has asked to log."""
    rho: float | None = None
    """What a `control_law` follows: the share of the tokens that have credit."""

    @property
    def episodes(self) -> list[Episode]:
        """Those of the groups, and then the replayed ones."""
        return [*(episode for group in self.groups for episode in group.episodes), *self.replayed]

    @property
    def turns(self) -> list[ScoredTurn]:
        """The turns of all the episodes, in order."""
        return turns_of(*self.episodes)

    def with_turns(self, turns: Iterable[ScoredTurn]) -> Self:
        """A batch of new groups and episodes, with one of `turns` in the place of each of its own."""
        given = iter(turns)

        def rebuilt(episodes: Sequence[Episode]) -> list[Episode]:
            return [
                replace(episode, turns=[next(given) for _ in episode.turns], figures=dict(episode.figures))
                for episode in episodes
            ]

        groups = [replace(group, episodes=rebuilt(group.episodes)) for group in self.groups]
        return replace(self, groups=groups, replayed=rebuilt(self.replayed))


def turns_of(*parts: Group | Episode) -> list[ScoredTurn]:
    """Of a batch's groups or episodes."""
    return cast(list[ScoredTurn], [turn for part in parts for turn in part.turns])


def joined(arrays: Iterable[NDArray[Any] | None]) -> Tensor | None:
    """One per-token array of each turn, end to end. None where the method has no such array."""
    present = [array for array in arrays if array is not None]
    return torch.from_numpy(np.concatenate(present)) if present else None


def spread(values: Sequence[float] | Tensor, turns: Sequence[Turn]) -> Tensor:
    """One value for each turn, repeated for each of its tokens."""
    return torch.as_tensor(values).repeat_interleave(torch.tensor([len(turn.token_ids) for turn in turns]))


def by_turn(values: Tensor, turns: Sequence[Turn]) -> list[NDArray[Any]]:
    """One value for each token, split among the turns."""
    return [part.numpy() for part in values.detach().cpu().split([len(turn.token_ids) for turn in turns])]
