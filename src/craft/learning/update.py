"""One pass over a step's turns, with an optimiser update for each mini-batch."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from craft.config.settings import Settings
from craft.episode import Episode, TokenValues, Turn
from craft.errors import CraftError
from craft.learning.credit import as_tokens, set_old, spread
from craft.learning.gradients import clip_gradients
from craft.learning.mini_batches import mini_batches
from craft.learning.sampler_gap import gap_ahead, sampler_gap
from craft.methods import Method, Tokens
from craft.objectives.aggregation import token_weights
from craft.policy.batching import select
from craft.policy.gathering import kept_gathered
from craft.policy.head import ScoreRequest
from craft.policy.model import Pair, Policy
from craft.policy.scorer import Scorer, by_turn
from craft.seeding import derive_seed
from craft.teacher.teacher import Weights

log = logging.getLogger(__name__)


def _pair(turn: Turn, seed: int) -> Pair:
    return Pair(turn.prompt_ids, turn.token_ids, seed, turn.teacher.top)


@dataclass
class Update:
    settings: Settings
    method: Method
    scorer: Scorer
    policy: Policy
    optimizer: Optimizer
    loss: Callable[[Tokens, Tensor], dict[str, Tensor]]
    """From tokens and their weights in Agg to each term, and `loss/total`."""
    backward: Callable[[Tensor], None]
    without_sync: Callable[[], AbstractContextManager[None]]
    skipped_in_a_row: int
    older: Weights | None = None
    """The weights that played the episodes, where they are not those of the step's start."""

    def run(self, episodes: Sequence[Episode], step: int) -> dict[str, float]:
        settings, update, (group,) = self.settings, self.settings.update, self.optimizer.param_groups
        seed = derive_seed(settings.seed, "update", step)
        turns = [turn for episode in episodes for turn in episode.turns]
        # A conversation's turns are prefixes of its last, so together they cost no more than it alone.
        runs = (
            [len(e.turns) for e in episodes if e.turns]
            if settings.prompt.mode == "chat"
            else [1] * len(turns)
        )
        batches = mini_batches(runs, update.mini_batch_turns, update.even_mini_batches, seed)
        metrics, applied = {"update/lr": group["lr"]}, []
        for number, batch in enumerate(batches):
            self.scorer.status.report("update", number, len(batches))
            pairs = [_pair(turns[i], derive_seed(seed, i)) for i in batch]
            with kept_gathered(self.policy, "update" in self.scorer.plan.gathered):
                terms, seen = self._accumulate([turns[i] for i in batch], pairs)
            if number == 0:
                metrics |= self._sampler_gap(turns, {batch[i]: logp for i, logp in seen.items()})
            norm = clip_gradients(group["params"], update.max_grad_norm, self.scorer.ranks)
            if math.isfinite(norm):
                self.optimizer.step()
                applied.append(terms | {"update/grad_norm": norm})
            self._count_skips(math.isfinite(norm), step)
            self.optimizer.zero_grad()
        metrics |= {name: float(np.mean([terms[name] for terms in applied])) for name in (applied or [{}])[0]}
        return metrics | {"update/count": len(applied), "update/skipped": len(batches) - len(applied)}

    def _accumulate(
        self, turns: Sequence[Turn], pairs: Sequence[Pair]
    ) -> tuple[dict[str, float], dict[int, TokenValues]]:
        """One mini-batch's gradient. Returns each term's Agg, and the `logp` of this rank's turns."""
        settings, method = self.settings, self.method
        lengths = torch.tensor([len(turn.token_ids) for turn in turns])
        weights = token_weights(lengths, settings.update.aggregation, settings.rollout.max_response_tokens)
        totals: dict[str, Tensor] = {}
        seen: dict[int, TokenValues] = {}
        request = ScoreRequest(settings.rollout.temperature, True, method.rivals)
        batches = self.scorer.micro_batches(self.policy, pairs)
        for batch in batches:
            with nullcontext() if batch is batches[-1] else self.without_sync():
                scores = self.policy.score(select(pairs, batch), request)
                loss = scores.logp.sum() * 0
                if own := [turns[index] for index in batch.indices]:
                    logp = by_turn(scores.logp, lengths[batch.indices].tolist())
                    seen |= zip(batch.indices, logp, strict=True)
                    for index in (index for index in batch.indices if turns[index].old_logp is None):
                        set_old(turns[index], seen[index])
                    tokens = as_tokens(own, scores, method, settings.importance_cap)
                    values = self.loss(tokens, spread(weights[batch.indices], own).to(scores.logp))
                    totals |= {name: totals.get(name, 0) + value.detach() for name, value in values.items()}
                    loss = loss + values["loss/total"]
                # The weights already divide by all ranks' tokens, and DDP and FSDP average over ranks.
                self.backward(loss * self.scorer.ranks.size)
        terms: dict[str, float] = defaultdict(float)
        for share in self.scorer.ranks.gather({name: float(total) for name, total in totals.items()}):
            for name, total in share.items():
                terms[name] += total
        return terms, seen

    def _sampler_gap(self, turns: Sequence[Turn], seen: dict[int, TokenValues]) -> dict[str, float]:
        """After the first mini-batch, whose `logp` are those of the step's start."""
        seen = self.scorer.ranks.merge(seen)
        for index in (index for index in seen if turns[index].old_logp is None):
            set_old(turns[index], seen[index])
        if self.settings.update.old_logp == "trainer":
            seen = {index: turn.old_logp for index, turn in enumerate(turns) if turn.old_logp is not None}
        if self.older:
            return gap_ahead(turns, seen, self.older, self.scorer, self.settings.rollout.temperature)
        return sampler_gap(turns, seen)

    def _count_skips(self, applied: bool, step: int) -> None:
        skipped = self.skipped_in_a_row = 0 if applied else self.skipped_in_a_row + 1
        if skipped >= self.settings.update.max_skipped_updates:
            raise CraftError(
                f"The gradient was not finite in {skipped} updates in a row, the last in step "
                f"{step} (update.max_skipped_updates)."
            )
        if not applied:
            log.warning("Step %d: the gradient is not finite, so one update is skipped.", step)
