"""`score`: the log-probabilities that are fixed before a step's updates begin."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from craft.datamodules.player import Rollouts
from craft.episode import Turn
from craft.learning.engine import Engine
from craft.methods import Needs
from craft.methods.batch import Batch, ScoredTurn
from craft.policy.head import ScoreRequest
from craft.policy.model import Pair


def score(rollouts: Rollouts, engine: Engine, needs: Needs) -> Batch:
    """Runs the teacher, the student and the reference, as far as `needs` asks. No weight changes."""
    played = Batch(rollouts.groups, rollouts.replayed)
    engine.optimiser.rest()  # A step of scripted replies has woken no sampler, which would have done so.
    turns = [ScoredTurn(**vars(turn)) for turn in played.turns]
    if turns and needs.teacher:
        turns = _with_teacher(turns, engine, needs.top_k)
    if turns:
        turns = _with_old(turns, engine, needs)
    if turns and needs.reference:
        turns = _with_reference(turns, engine)
    return played.with_turns(turns)


def _with_teacher(turns: Sequence[ScoredTurn], engine: Engine, top_k: int) -> list[ScoredTurn]:
    student, other = engine.experiment.source, engine.experiment.teacher_source
    known = (other or student).outputs
    shared = min(known, student.outputs)
    request = ScoreRequest(engine.temperature, top_k=min(top_k, shared), top_among=shared)
    pairs = [
        # An id past the teacher's last is padding, as that last one is.
        Pair(np.minimum(turn.teacher_prompt_ids, known - 1), np.minimum(turn.token_ids, known - 1))
        for turn in turns
        if turn.teacher_prompt_ids is not None
    ]
    with engine.scorer.phase("teacher"), engine.models.teacher() as teacher:
        found = iter(engine.scorer.score(teacher, pairs, request))

    def taught(turn: ScoredTurn) -> ScoredTurn:
        if turn.teacher_prompt_ids is None:  # With nothing to be shown, the teacher has no opinion.
            turn, tokens = replace(turn, trust=0.0), len(turn.token_ids)
            top = np.tile(np.arange(request.top_k, dtype=np.int32), (tokens, 1))
            buckets = np.zeros((tokens, request.top_k + 1), np.float32)
        else:
            scores = next(found)
            turn, top, buckets = replace(turn, teacher_logp=scores.logp), scores.top, scores.buckets
        return replace(turn, teacher_top=top, teacher_buckets=buckets) if top_k else turn

    return list(map(taught, turns))


def _with_old(turns: list[ScoredTurn], engine: Engine, needs: Needs) -> list[ScoredTurn]:
    """Where a turn is left without, the update's own forward pass gives it."""
    update, watching = engine.experiment.settings.update, bool(needs.top_k) and needs.old
    # A second mini-batch meets weights that the first has changed.
    early = needs.old or (len(turns) > update.mini_batch_turns and any(map(_is_sampled, turns)))
    lacking = update.old_logp == "trainer" or (needs.old and not all(map(_is_sampled, turns)))
    if watching or (early and lacking):
        pairs = [Pair(t.prompt_ids, t.token_ids, watched=t.teacher_top if watching else None) for t in turns]
        with engine.scorer.phase("old"):
            found = engine.scorer.score(engine.models.policy, pairs, ScoreRequest(engine.temperature))
        turns = [
            replace(turn.with_old(scores.logp), old_buckets=scores.buckets if watching else None)
            for turn, scores in zip(turns, found, strict=True)
        ]
    if update.old_logp == "sampler":
        turns = [turn.with_old(turn.sampler_logp) if _is_sampled(turn) else turn for turn in turns]
    return turns


def _is_sampled(turn: Turn) -> bool:
    return not np.isnan(turn.sampler_logp).any()


def _with_reference(turns: Sequence[ScoredTurn], engine: Engine) -> list[ScoredTurn]:
    pairs = [Pair(turn.prompt_ids, turn.token_ids) for turn in turns]
    with engine.scorer.phase("reference"), engine.models.reference() as reference:
        found = engine.scorer.score(reference, pairs, ScoreRequest(engine.temperature))
    return [replace(turn, ref_logp=scores.logp) for turn, scores in zip(turns, found, strict=True)]
