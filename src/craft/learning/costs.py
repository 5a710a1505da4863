"""What a step took, in seconds and in tokens."""

from collections.abc import Sequence

from craft.episode import Turn
from craft.policy.scorer import Scorer


def step_costs(
    scorer: Scorer, turns: Sequence[Turn], rollout_seconds: float, learning_seconds: float
) -> dict[str, float]:
    """Tokens are counted over the scoring passes and the update. It resets both counts."""
    seconds, counts = scorer.status.seconds, scorer.ranks.gather(scorer.status.tokens)
    figures = {f"time/{phase}": value for phase, value in seconds.items()}
    # Of a rollout that is played ahead, only what the trainer waits for adds to the step.
    figures["time/step"] = seconds.get("wait", rollout_seconds) + seconds["sync"] + learning_seconds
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
