"""The log-probabilities that are fixed before a step's updates begin."""

from collections.abc import Sequence

import numpy as np

from craft.episode import Turn
from craft.experiment import Experiment
from craft.learning.credit import set_old
from craft.learning.models import Models
from craft.policy.head import ScoreRequest
from craft.policy.model import Pair
from craft.policy.scorer import Scorer


def score_turns(turns: Sequence[Turn], experiment: Experiment, models: Models, scorer: Scorer) -> None:
    settings, method = experiment.settings, experiment.method
    plain = ScoreRequest(settings.rollout.temperature)
    if method.needs_teacher and (teacher := experiment.teacher):
        with scorer.phase("teacher"):
            teacher.score(turns, scorer, plain.temperature, method.teacher_top_k)
    watching = bool(method.teacher_top_k) and method.reads_old_early
    # In a step's only mini-batch, the update's forward pass has the same weights, and gives `old` too.
    early = method.reads_old_early or len(turns) > settings.update.mini_batch_turns
    if watching or (early and settings.update.old_logp == "trainer" and method.other_author != "script"):
        pairs = [Pair(t.prompt_ids, t.token_ids, watched=t.teacher.top if watching else None) for t in turns]
        with scorer.phase("old"):
            for turn, scores in zip(turns, scorer.score(models.policy, pairs, plain), strict=True):
                turn.teacher.student_buckets = scores.buckets if watching else None
                set_old(turn, scores.logp)
    for turn in turns if settings.update.old_logp == "sampler" else ():
        if not np.isnan(turn.sampler_logp).any():
            set_old(turn, turn.sampler_logp)
    if method.needs_reference:
        pairs = [Pair(turn.prompt_ids, turn.token_ids) for turn in turns]
        with scorer.phase("reference"), models.reference() as reference:
            for turn, scores in zip(turns, scorer.score(reference, pairs, plain), strict=True):
                turn.ref_logp = scores.logp
