"""The log-probabilities that are fixed before a step's updates begin."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch

from craft.episode import TokenValues, Turn
from craft.errors import RunStopped
from craft.learning.batching import MicroBatch, micro_batches, select
from craft.learning.credit import by_turn, set_old
from craft.learning.models import Models
from craft.policy.gathering import kept_gathered
from craft.policy.head import Wanted
from craft.policy.model import Pair, Policy
from craft.state import RunState


def micro_batches_here(state: RunState, policy: Policy, pairs: Sequence[Pair]) -> list[MicroBatch]:
    """This rank's, which are counted into the step's tokens."""
    budget = state.memory.micro_batch_tokens
    batches = micro_batches(pairs, budget, policy.share_prefixes, state.ranks.rank, state.ranks.size)
    for batch in batches:
        state.status.tokens.update(computed=batch.computed, batch=batch.tokens)
    return batches


@torch.no_grad()
def statistics(state: RunState, policy: Policy, pairs: Sequence[Pair], wanted: Wanted) -> list[TokenValues]:
    """For each pair, on every rank, its [tokens, rows] of `token_statistics`."""
    scored: dict[int, TokenValues] = {}
    with kept_gathered(policy, "scoring" in state.memory.gathered):
        for batch in micro_batches_here(state, policy, pairs):
            rows = policy(select(pairs, batch), wanted)
            rows = rows if len(rows) > 3 else rows[:1]
            lengths = [len(pairs[index].response) for index in batch.indices]
            scored |= zip(batch.indices, by_turn(rows.T, lengths), strict=False)
    scored = {index: rows for share in state.ranks.gather(scored) for index, rows in share.items()}
    return [scored[index] for index in range(len(pairs))]


def score_turns(state: RunState, models: Models, turns: Sequence[Turn]) -> None:
    settings, method = state.experiment.settings, state.experiment.method
    plain = Wanted(settings.rollout.temperature)
    if method.needs_teacher:
        with _phase(state, "teacher"), models.teacher() as teacher:
            _ask_teacher(state, teacher, turns)
    watching = bool(method.teacher_top_k) and method.reads_old_early
    # In a step's only mini-batch, the update's forward pass has the same weights, and gives `old` too.
    early = method.reads_old_early or len(turns) > settings.update.mini_batch_turns
    if watching or (early and settings.update.old_logp == "trainer"):
        pairs = [Pair(t.prompt_ids, t.token_ids, watched=t.teacher_top if watching else None) for t in turns]
        with _phase(state, "old"):
            for turn, rows in zip(turns, statistics(state, models.policy, pairs, plain), strict=True):
                turn.old_buckets = rows[:, 3:] if watching else None
                set_old(turn, rows[:, 0])
    for turn in turns if settings.update.old_logp == "sampler" else ():
        set_old(turn, turn.sampler_logp)
    if method.needs_reference:
        pairs = [Pair(turn.prompt_ids, turn.token_ids) for turn in turns]
        with _phase(state, "reference"), models.reference() as reference:
            for turn, rows in zip(turns, statistics(state, reference, pairs, plain), strict=True):
                turn.ref_logp = rows[:, 0]


@contextmanager
def _phase(state: RunState, name: str) -> Iterator[None]:
    with state.status.timed(name):
        yield
    # The weights are still those of the last whole step, so this is a place to stop.
    if reason := next(filter(None, state.ranks.gather(state.status.stop_reason)), None):
        raise RunStopped(reason)


def _ask_teacher(state: RunState, teacher: Policy, turns: Sequence[Turn]) -> None:
    experiment = state.experiment
    known = (experiment.teacher_source or experiment.source).outputs
    shared = min(known, experiment.source.outputs)
    k = min(experiment.method.teacher_top_k, shared)
    hinted, pairs = [], []
    for turn in turns:
        if turn.teacher_prompt_ids is not None:
            hinted.append(turn)
            # An id past the teacher's last is padding, as that last one is.
            prompt, reply = (np.minimum(ids, known - 1) for ids in (turn.teacher_prompt_ids, turn.token_ids))
            pairs.append(Pair(prompt, reply))
            continue
        # With nothing to show it, the teacher has no opinion.
        turn.trust = 0.0
        if k:
            turn.teacher_top = np.tile(np.arange(k, dtype=np.int32), (len(turn.token_ids), 1))
            turn.teacher_buckets = np.zeros((len(turn.token_ids), k + 1), np.float32)
    wanted = Wanted(experiment.settings.rollout.temperature, top_k=k, top_among=shared)
    for turn, rows in zip(hinted, statistics(state, teacher, pairs, wanted) if pairs else [], strict=True):
        turn.teacher_logp = rows[:, 0].copy()
        if k:
            turn.teacher_buckets, turn.teacher_top = rows[:, 3:-k].copy(), rows[:, -k:].astype(np.int32)
