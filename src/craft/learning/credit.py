"""Advantages and credit, and the turns' scores as the tensors that a method reads."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from craft.config.settings import AdvantageSettings
from craft.episode import Group, TokenValues, Turn
from craft.methods import Method, ScoredGroup, Tokens
from craft.state import RunState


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

    def read(name: str) -> Tensor | None:
        values = per_token(turns, name)
        return None if values is None else values.to(statistics)

    old, sampled = read("old_logp"), read("sampler_logp")
    assert old is not None and sampled is not None
    return Tokens(
        logp=statistics[0],
        entropy=statistics[1],
        rival=statistics[2] if method.rivals else None,
        old=old,
        ref=read("ref_logp"),
        teacher=read("teacher_logp"),
        credit=read("credit"),
        advantage=spread([turn.advantage for turn in turns], turns).to(statistics),
        trust=spread([turn.trust for turn in turns], turns).to(statistics) if method.needs_teacher else None,
        buckets=statistics[3:].T if method.teacher_top_k else None,
        teacher_buckets=read("teacher_buckets"),
        turn=spread(range(len(turns)), turns).to(statistics.device),
        importance=(old - sampled).exp().clamp(max=importance_cap) if importance_cap else None,
    )


def set_old(turn: Turn, logp: TokenValues) -> None:
    turn.old_logp = logp
    if not turn.trust:  # Where the teacher had no hint, there is no gap.
        turn.teacher_logp = logp


def by_turn(values: Tensor, lengths: Sequence[int]) -> list[TokenValues]:
    return np.split(values.float().cpu().numpy(), np.cumsum(lengths)[:-1])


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
        teacher=per_token(turns, "teacher_logp"),
    )
    if (credit := method.credit(scored)) is not None:
        for turn, values in zip(turns, by_turn(credit, lengths), strict=True):
            turn.credit = values


def credit_turns(state: RunState, groups: Sequence[Group]) -> dict[str, float]:
    method, turns = state.experiment.method, [turn for group in groups for turn in group.turns]
    with state.status.timed("credit"):
        for group in (group for group in groups if group.turns):
            assign_advantages(group, method, state.experiment.settings.advantage)
            if method.reads_old_early:
                assign_credit(group, method)
        metrics = method.vet(groups, state.method_memory)
        if (credit := per_token(turns, "credit")) is not None:
            metrics |= method.credit_metrics(credit, spread([turn.advantage for turn in turns], turns))
        return metrics
