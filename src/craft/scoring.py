"""What is fixed before a step's updates begin: log-probabilities, advantages and credit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from craft.datamodules.batching import MicroBatch, micro_batches, select
from craft.episode import Group, TokenValues, Turn
from craft.methods import Method, ScoredGroup, Tokens
from craft.objectives.advantage import group_advantages
from craft.policy.model import Pair, Policy
from craft.ranks import Ranks
from craft.settings import AdvantageSettings
from craft.status import Status


def per_token(turns: Sequence[Turn], name: str) -> Tensor | None:
    """One of the turns' per-token arrays, end to end. None where the method has no such array."""
    arrays = [getattr(turn, name) for turn in turns]
    return None if arrays[0] is None else torch.from_numpy(np.concatenate(arrays))


def spread(values: Sequence[float] | Tensor, turns: Sequence[Turn]) -> Tensor:
    """One value for each turn, repeated for each of its tokens."""
    return torch.as_tensor(values).repeat_interleave(torch.tensor([len(turn.token_ids) for turn in turns]))


def as_tokens(
    turns: Sequence[Turn], statistics: Tensor, method: Method, importance_cap: float | None
) -> Tokens:
    """What a method's loss reads: the policy's `statistics` for the turns, beside their scores."""

    def read(name: str) -> Any:
        values = per_token(turns, name)
        return None if values is None else values.to(statistics)

    old = read("old_logp")
    return Tokens(
        logp=statistics[0],
        entropy=statistics[1],
        rival=statistics[2] if method.rivals else None,
        old=old,
        ref=read("ref_logp"),
        teacher=read("teacher_logp"),
        credit=read("credit"),
        advantage=spread([turn.advantage for turn in turns], turns).to(statistics),
        importance=(old - read("sampler_logp")).exp().clamp(max=importance_cap) if importance_cap else None,
    )


def _by_turn(values: Tensor, lengths: Sequence[int]) -> list[TokenValues]:
    return np.split(values.float().cpu().numpy(), np.cumsum(lengths)[:-1])


@dataclass(frozen=True)
class Scorer:
    """Runs a model over turns, shared out among the ranks by tokens."""

    ranks: Ranks
    status: Status
    temperature: float
    token_budget: int

    def share(self, policy: Policy, pairs: Sequence[Pair]) -> Iterator[tuple[MicroBatch, bool]]:
        """This rank's micro-batches, each with whether it is the last."""
        batches = micro_batches(
            pairs, self.token_budget, policy.share_prefixes, self.ranks.rank, self.ranks.size
        )
        for batch in batches:
            self.status.tokens.update(computed=batch.computed, batch=batch.tokens)
            yield batch, batch is batches[-1]

    @torch.no_grad()
    def log_probabilities(self, policy: Policy, pairs: Sequence[Pair]) -> list[TokenValues]:
        scored: dict[int, TokenValues] = {}
        for batch, _ in self.share(policy, pairs):
            logp = policy(select(pairs, batch), self.temperature)[0]
            lengths = [len(pairs[index].response) for index in batch.indices]
            scored |= zip(batch.indices, _by_turn(logp, lengths), strict=False)
        scored = {index: logp for share in self.ranks.gather(scored) for index, logp in share.items()}
        return [scored[index] for index in range(len(pairs))]


def _episode_of_each_turn(group: Group) -> list[int]:
    return [index for index, episode in enumerate(group.episodes) for _ in episode.turns]


def assign_advantages(group: Group, settings: AdvantageSettings) -> None:
    scores = [
        episode.reward - (0 if turn.valid else settings.malformed_penalty)
        for episode in group.episodes
        for turn in episode.turns
    ]
    episodes = torch.tensor(_episode_of_each_turn(group))
    advantages = group_advantages(torch.tensor(scores, dtype=torch.float64), episodes, settings.over)
    for turn, advantage in zip(group.turns, advantages.tolist(), strict=True):
        turn.advantage = advantage


def assign_credit(group: Group, method: Method) -> None:
    turns = group.turns
    lengths = [len(turn.token_ids) for turn in turns]
    old = per_token(turns, "old_logp")
    assert old is not None
    scored = ScoredGroup(
        episode=spread(_episode_of_each_turn(group), turns),
        turn=spread([number for episode in group.episodes for number in range(len(episode.turns))], turns),
        offset=torch.arange(len(old)) - spread(np.cumsum([0, *lengths[:-1]]).tolist(), turns),
        advantage=spread([turn.advantage for turn in turns], turns),
        old=old,
        teacher=per_token(turns, "teacher_logp"),
    )
    if (credit := method.credit(scored)) is not None:
        for turn, values in zip(turns, _by_turn(credit, lengths), strict=True):
            turn.credit = values
