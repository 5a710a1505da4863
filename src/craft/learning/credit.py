"""Advantages and credit, and the turns' scores as the tensors that a method reads."""

from collections.abc import Sequence
from operator import attrgetter

import numpy as np
import torch
from torch import Tensor

from craft.config.settings import AdvantageSettings
from craft.episode import Episode, Group, TokenValues, Turn
from craft.methods import Method, ScoredGroup, Tokens
from craft.methods.base import Memory
from craft.policy.head import TokenScores
from craft.policy.scorer import by_turn


def per_token(turns: Sequence[Turn], name: str) -> Tensor | None:
    """One of the turns' per-token arrays, end to end. None where the method has no such array."""
    arrays = list(map(attrgetter(name), turns))
    return None if arrays[0] is None else torch.from_numpy(np.concatenate(arrays))


def spread(values: Sequence[float] | Tensor, turns: Sequence[Turn]) -> Tensor:
    """One value for each turn, repeated for each of its tokens."""
    return torch.as_tensor(values).repeat_interleave(torch.tensor([len(turn.token_ids) for turn in turns]))


def as_tokens(
    turns: Sequence[Turn], scores: TokenScores[Tensor], method: Method, importance_cap: float | None
) -> Tokens:
    """What a method's loss reads: the policy's `scores` of the turns, beside the fixed ones."""

    def read(name: str) -> Tensor | None:
        values = per_token(turns, name)
        return None if values is None else values.to(scores.logp)

    old, sampled = read("old_logp"), read("sampler_logp")
    assert old is not None and sampled is not None
    return Tokens(
        logp=scores.logp,
        entropy=scores.entropy,
        rival=scores.rival if method.rivals else None,
        old=old,
        ref=read("ref_logp"),
        teacher=read("teacher.logp"),
        credit=read("credit"),
        advantage=spread([turn.advantage for turn in turns], turns).to(scores.logp),
        trust=spread([turn.trust for turn in turns], turns).to(scores.logp) if method.needs_teacher else None,
        buckets=scores.buckets if method.teacher_top_k else None,
        teacher_buckets=read("teacher.buckets"),
        turn=spread(range(len(turns)), turns).to(scores.logp.device),
        importance=(old - sampled).nan_to_num().exp().clamp(max=importance_cap) if importance_cap else None,
        sampled=(~sampled.isnan()).to(sampled) if method.other_author else None,
    )


def set_old(turn: Turn, logp: TokenValues) -> None:
    turn.old_logp = logp
    if not turn.trust:  # Where the teacher had no hint, there is no gap.
        turn.teacher.logp = logp


def _episode_of_each_turn(group: Group) -> list[int]:
    return [index for index, episode in enumerate(group.episodes) for _ in episode.turns]


def assign_advantages(group: Group, method: Method, settings: AdvantageSettings) -> None:
    for turn, advantage in zip(group.turns, method.advantages(group, settings), strict=True):
        turn.advantage = float(advantage)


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
        teacher=per_token(turns, "teacher.logp"),
        trust=spread([turn.trust for turn in turns], turns),
    )
    if (credit := method.credit(scored)) is not None:
        for turn, values in zip(turns, by_turn(credit.float(), lengths), strict=True):
            turn.credit = values


def credit_turns(
    groups: Sequence[Group],
    replayed: Sequence[Episode],
    method: Method,
    settings: AdvantageSettings,
    memory: Memory,
) -> dict[str, float]:
    turns = [turn for group in groups for turn in group.turns]
    for group in (group for group in groups if group.turns):
        assign_advantages(group, method, settings)
        if method.reads_old_early:
            assign_credit(group, method)
    metrics = method.vet(groups, memory)
    if (credit := per_token(turns, "credit")) is not None:
        metrics |= method.credit_metrics(credit, spread([turn.advantage for turn in turns], turns))
        for turn in (turn for episode in replayed for turn in episode.turns):
            turn.credit = np.zeros(len(turn.token_ids), np.float32)
    return metrics
