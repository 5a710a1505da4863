"""How far the sampler's log-probabilities are from the trainer's."""

from collections.abc import Mapping, Sequence

import numpy as np

from craft.episode import TokenValues, Turn
from craft.errors import RunStopped
from craft.policy.average import Lender
from craft.policy.head import ScoreRequest
from craft.policy.model import Pair
from craft.policy.scorer import Scorer

# Rounding in bfloat16 leaves a mean gap near 0.01. Far past that, the sampler runs another model.
MAX_SAMPLER_GAP = 0.5
WORTH_A_WARNING = 0.1
_CHECKED_TURNS = 16


def _gap(name: str, turns: Sequence[Turn], logp: Mapping[int, TokenValues]) -> dict[str, float]:
    sampled = np.concatenate([turns[index].sampler_logp for index in logp])
    gap = np.abs(np.concatenate(list(logp.values())) - sampled)[~np.isnan(sampled)]
    return (
        {f"{name}/logp_gap": float(gap.mean()), f"{name}/logp_gap_max": float(gap.max())} if len(gap) else {}
    )


def sampler_gap(turns: Sequence[Turn], logp: Mapping[int, TokenValues]) -> dict[str, float]:
    """`logp` has some of the turns' scores, by index, under the weights that the sampler was given."""
    figures = _gap("sampler", turns, logp)
    if (mean := figures.get("sampler/logp_gap", 0)) > MAX_SAMPLER_GAP:
        raise RunStopped(
            f"The sampler's log-probabilities are {mean:.2f} from the trainer's on average, "
            "so it does not run the trainer's weights."
        )
    return figures


def gap_ahead(
    turns: Sequence[Turn], logp: Mapping[int, TokenValues], older: Lender, scorer: Scorer, temperature: float
) -> dict[str, float]:
    """For turns that `older` weights played. A large gap may be a large step's, or the sampler's fault.

    Only a pass with those weights tells which. It moves them to the device and back, so it is made only then.
    """
    figures = _gap("ahead", turns, logp)
    if figures.get("ahead/logp_gap", 0) <= WORTH_A_WARNING:
        return figures
    sampled = [turn for turn in turns if not np.isnan(turn.sampler_logp).all()]
    checked = sampled[:: max(1, len(sampled) // _CHECKED_TURNS)]
    with older() as policy:
        pairs = [Pair(turn.prompt_ids, turn.token_ids) for turn in checked]
        scores = scorer.score(policy, pairs, ScoreRequest(temperature))
    return figures | sampler_gap(checked, {index: own.logp for index, own in enumerate(scores)})
