"""What a step and an evaluation log of their episodes and their costs."""

from craft.datamodules.player import Rollouts
from craft.episode import Author
from craft.experiment import Experiment
from craft.learning.metrics import Figures, evaluation_metrics, training_metrics, with_users_metrics
from craft.policy.scorer import Scorer

_LOGGED_AS: dict[Author, str] = {"student": "train", "hinted": "hinted", "script": "script"}


def episode_figures(rollouts: Rollouts, experiment: Experiment) -> Figures:
    figures, collection = dict(rollouts.metrics), experiment.method.collection
    for author, prefix in _LOGGED_AS.items():
        if played := rollouts.measured(author, collection):
            own = experiment.metrics if author == "student" else {}
            found = with_users_metrics(training_metrics(played), own, played)
            figures |= {f"{prefix}/{name}": value for name, value in found.items()}
    if collection.hinting:
        figures["hinted/episodes"] = len(rollouts.written_by("hinted"))
    if rollouts.replayed:
        figures["update/replayed_episodes"] = len(rollouts.replayed)
    return figures


def cost_figures(rollouts: Rollouts, scorer: Scorer) -> Figures:
    """Tokens are counted over the scoring passes and the update. It resets the counts and the clocks."""
    seconds, counts = scorer.status.seconds, scorer.ranks.gather(scorer.status.tokens)
    playing, learning = rollouts.metrics["time/rollout"], seconds.pop("learning")
    figures = {f"time/{phase}": value for phase, value in seconds.items()}
    # Of a rollout that is played ahead, only what the trainer waits for adds to the step.
    figures["time/step"] = seconds.get("wait", playing) + seconds["sync"] + learning
    if turns := rollouts.turns:
        sampled = sum(len(turn.token_ids) for turn in turns)
        batch, computed = (sum(count[name] for count in counts) for name in ("batch", "computed"))
        passes = sum(seconds[phase] for phase in ("old", "teacher", "reference", "update"))
        figures |= {
            "tokens/sampled": sampled,
            "tokens/sampled_per_second": sampled / playing,
            "tokens/batch": batch,
            "tokens/computed": computed,
            "tokens/batch_per_second": batch / passes,
        }
    seconds.clear()
    scorer.status.tokens.clear()
    return figures


def evaluation_figures(rollouts: Rollouts, experiment: Experiment) -> Figures:
    settings, episodes = experiment.settings, rollouts.episodes
    figures = evaluation_metrics(episodes, settings.rollout.holdout, settings.evaluation.samples) | {
        "lost_episodes": 0,
        "failed_episodes": rollouts.metrics["env/failed_episodes"],
        "seconds": rollouts.metrics["time/rollout"],
    }
    prefix = "val_with_skills" if rollouts.with_skills else "val"
    figures = with_users_metrics(figures, experiment.metrics, episodes)
    return {f"{prefix}/{name}": float(value) for name, value in figures.items()}
