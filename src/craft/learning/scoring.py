"""The log-probabilities that are fixed before a step's updates begin."""

from collections.abc import Sequence

import torch

from craft.episode import TokenValues, Turn
from craft.errors import RunStopped
from craft.learning.batching import MicroBatch, micro_batches, select
from craft.learning.credit import by_turn
from craft.learning.models import Models
from craft.policy.model import Pair, Policy
from craft.state import RunState


def micro_batches_here(state: RunState, policy: Policy, pairs: Sequence[Pair]) -> list[MicroBatch]:
    """This rank's, which are counted into the step's tokens."""
    budget = state.experiment.settings.update.micro_batch_tokens
    batches = micro_batches(pairs, budget, policy.share_prefixes, state.ranks.rank, state.ranks.size)
    for batch in batches:
        state.status.tokens.update(computed=batch.computed, batch=batch.tokens)
    return batches


@torch.no_grad()
def log_probabilities(state: RunState, policy: Policy, pairs: Sequence[Pair]) -> list[TokenValues]:
    scored: dict[int, TokenValues] = {}
    for batch in micro_batches_here(state, policy, pairs):
        logp = policy(select(pairs, batch), state.experiment.settings.rollout.temperature)[0]
        lengths = [len(pairs[index].response) for index in batch.indices]
        scored |= zip(batch.indices, by_turn(logp, lengths), strict=False)
    scored = {index: logp for share in state.ranks.gather(scored) for index, logp in share.items()}
    return [scored[index] for index in range(len(pairs))]


def score_turns(state: RunState, models: Models, turns: Sequence[Turn]) -> None:
    def score(phase: str, policy: Policy, pairs: list[Pair], field: str) -> None:
        with state.status.timed(phase):
            for turn, logp in zip(turns, log_probabilities(state, policy, pairs), strict=True):
                setattr(turn, field, logp)
        # The weights are still those of the last whole step, so this is a place to stop.
        if reason := next(filter(None, state.ranks.gather(state.status.stop_reason)), None):
            raise RunStopped(reason)

    student = [Pair(turn.prompt_ids, turn.token_ids) for turn in turns]
    if state.experiment.settings.update.old_logp == "sampler":
        for turn in turns:
            turn.old_logp = turn.sampler_logp
    else:
        score("old", models.policy, student, "old_logp")
    if state.experiment.method.needs_teacher:
        teacher = [Pair(t.teacher_prompt_ids, t.token_ids) for t in turns if t.teacher_prompt_ids is not None]
        score("teacher", models.policy, teacher, "teacher_logp")
    if state.experiment.method.needs_reference:
        with models.reference() as reference:
            score("reference", reference, student, "ref_logp")
