"""`update`: one pass over a step's turns, with an optimiser update for each mini-batch."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from craft.episode import TokenValues
from craft.learning.engine import Engine
from craft.learning.mini_batches import mini_batches
from craft.learning.sampler_gap import gap_ahead, sampler_gap
from craft.methods import Needs, Tokens
from craft.methods.batch import Batch, ScoredTurn, by_turn, joined, spread
from craft.objectives.aggregation import token_weights
from craft.policy.batching import select
from craft.policy.gathering import kept_gathered
from craft.policy.head import ScoreRequest, TokenScores
from craft.policy.model import Pair
from craft.seeding import derive_seed


class Learner(Protocol):
    """What an update asks of the LightningModule."""

    def loss(self, tokens: Tokens, weights: Tensor) -> dict[str, Tensor]: ...

    def manual_backward(self, loss: Tensor) -> None: ...

    def without_sync(self) -> AbstractContextManager[None]: ...

    def optimizers(self) -> Any: ...


class Updated(NamedTuple):
    batch: Batch
    """With the old log-probabilities that only the update's passes gave."""
    figures: dict[str, float]


def update(batch: Batch, engine: Engine, learner: Learner) -> Updated:
    """It changes the policy's weights, their copies for a teacher or for playing ahead, and the optimiser."""
    if not (turns := batch.turns):
        return Updated(batch, {})
    settings, scorer, optimiser = engine.experiment.settings, engine.scorer, engine.optimiser
    seed = derive_seed(settings.seed, "update", engine.state.step + 1)
    # A conversation's turns are prefixes of its last, so together they cost no more than it alone.
    is_chat = settings.prompt.mode == "chat"
    runs = [len(e.turns) for e in batch.episodes if e.turns] if is_chat else [1] * len(turns)
    parts = mini_batches(runs, settings.update.mini_batch_turns, settings.update.even_mini_batches, seed)
    figures, applied = {"update/lr": optimiser.lr}, []
    with engine.status.timed("update"):
        optimiser.wake()
        for number, part in enumerate(parts):
            engine.status.report("update", number, len(parts))
            seeds = [derive_seed(seed, index) for index in part]
            with kept_gathered(engine.models.policy, "update" in scorer.plan.gathered):
                terms, found = _accumulate([turns[index] for index in part], seeds, engine, learner)
            if number == 0 or any(turns[index].old_logp is None for index in part):
                seen = scorer.ranks.merge({part[place]: logp for place, logp in found.items()})
                for index in (index for index in seen if turns[index].old_logp is None):
                    turns[index] = turns[index].with_old(seen[index])
            if number == 0:
                figures |= _sampler_gap(turns, seen, engine)
            if (norm := optimiser.step(learner.optimizers().step, scorer.ranks)) is not None:
                applied.append(terms | {"update/grad_norm": norm})
        if engine.models.average:
            engine.models.average.follow()
    figures |= {name: float(np.mean([terms[name] for terms in applied])) for name in (applied or [{}])[0]}
    figures |= {"update/count": len(applied), "update/skipped": len(parts) - len(applied)}
    return Updated(batch.with_turns(turns), figures)


def _accumulate(
    turns: Sequence[ScoredTurn], seeds: Sequence[int], engine: Engine, learner: Learner
) -> tuple[dict[str, float], dict[int, TokenValues]]:
    """One mini-batch's gradient. Returns each term's Agg, and the `logp` of this rank's turns."""
    settings, needs, policy = engine.experiment.settings, engine.experiment.method.needs, engine.models.policy
    pairs = [
        Pair(t.prompt_ids, t.token_ids, seed, t.teacher_top) for t, seed in zip(turns, seeds, strict=True)
    ]
    lengths = torch.tensor([len(turn.token_ids) for turn in turns])
    weights = token_weights(lengths, settings.update.aggregation, settings.rollout.max_response_tokens)
    totals: dict[str, Tensor] = {}
    seen: dict[int, TokenValues] = {}
    batches = engine.scorer.micro_batches(policy, pairs)
    for batch in batches:
        with nullcontext() if batch is batches[-1] else learner.without_sync():
            scores = policy.score(select(pairs, batch), ScoreRequest(engine.temperature, True, needs.rivals))
            loss = scores.logp.sum() * 0
            if own := [turns[index] for index in batch.indices]:
                logp = by_turn(scores.logp, own)
                seen |= zip(batch.indices, logp, strict=True)
                own = [t.with_old(now) if t.old_logp is None else t for t, now in zip(own, logp, strict=True)]
                tokens = as_tokens(own, scores, needs, settings.importance_cap)
                values = learner.loss(tokens, spread(weights[batch.indices], own).to(scores.logp))
                totals |= {name: totals.get(name, 0) + value.detach() for name, value in values.items()}
                loss = loss + values["loss/total"]
            # The weights already divide by all ranks' tokens, and DDP and FSDP average over ranks.
            learner.manual_backward(loss * engine.scorer.ranks.size)
    terms: dict[str, float] = defaultdict(float)
    for share in engine.scorer.ranks.gather({name: float(total) for name, total in totals.items()}):
        for name, total in share.items():
            terms[name] += total
    return terms, seen


def as_tokens(
    turns: Sequence[ScoredTurn], scores: TokenScores[Tensor], needs: Needs, importance_cap: float | None
) -> Tokens:
    """What a method's loss reads: the policy's `scores` of the turns, beside the fixed ones."""

    def per_token(arrays: Iterable[NDArray[Any] | None]) -> Tensor | None:
        values = joined(arrays)
        return None if values is None else values.to(scores.logp)

    def per_turn(read: Callable[[ScoredTurn], float]) -> Tensor:
        return spread(list(map(read, turns)), turns).to(scores.logp)

    old, sampled = per_token(turn.old_logp for turn in turns), per_token(turn.sampler_logp for turn in turns)
    assert old is not None and sampled is not None
    return Tokens(
        logp=scores.logp,
        entropy=scores.entropy,
        rival=scores.rival if needs.rivals else None,
        old=old,
        ref=per_token(turn.ref_logp for turn in turns),
        teacher=per_token(turn.teacher_logp for turn in turns) if needs.teacher else None,
        credit=per_token(turn.credit for turn in turns),
        advantage=per_turn(lambda turn: turn.advantage),
        imitation=per_turn(lambda turn: turn.imitation),
        trust=per_turn(lambda turn: turn.trust) if needs.teacher else None,
        buckets=scores.buckets if needs.top_k else None,
        teacher_buckets=per_token(turn.teacher_buckets for turn in turns),
        turn=spread(range(len(turns)), turns).to(scores.logp.device),
        importance=(old - sampled).nan_to_num().exp().clamp(max=importance_cap) if importance_cap else None,
        sampled=(~sampled.isnan()).to(sampled),
    )


def _sampler_gap(
    turns: Sequence[ScoredTurn], seen: dict[int, TokenValues], engine: Engine
) -> dict[str, float]:
    """`seen` is the `logp` of the first mini-batch, which is that of the step's start."""
    if engine.experiment.settings.update.old_logp == "trainer":
        seen = {index: turn.old_logp for index, turn in enumerate(turns) if turn.old_logp is not None}
    if engine.ahead and (older := engine.ahead.older_weights):
        return gap_ahead(turns, seen, older, engine.scorer, engine.temperature)
    return sampler_gap(turns, seen)
