"""What a step took, in seconds and in tokens."""

import time
from collections.abc import Sequence

from craft.episode import Turn
from craft.policy.scorer import Scorer


def step_costs(
    scorer: Scorer, turns: Sequence[Turn], rollout_seconds: float, started: float
) -> dict[str, float]:
    """Tokens are counted over the scoring passes and the update. It resets both counts."""
    seconds, counts = scorer.status.seconds, scorer.ranks.gather(scorer.status.tokens)
    figures = {f"time/{phase}": value for phase, value in seconds.items()}
    figures["time/step"] = rollout_seconds + seconds["sync"] + time.perf_counter() - started
    if turns:
        sampled = sum(len(turn.token_ids) for turn in turns)
        batch, computed = (sum(count[name] for count in counts) for name in ("batch", "computed"))
        passes = sum(seconds[phase] for phase in ("old", "teacher", "reference", "update"))
        figures |= {"tokens/sampled": sampled, "tokens/sampled_per_second": sampled / rollout_seconds}
        figures |= {
            "tokens/batch": batch,
            "tokens/computed": computed,
            "tokens/batch_per_second": batch / passes,
        }
    seconds.clear()
    scorer.status.tokens.clear()
    return figures
