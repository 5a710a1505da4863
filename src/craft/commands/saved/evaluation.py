"""The work of `craft eval`: the evaluation that training makes, alone."""

from pathlib import Path
from typing import Any

from craft.commands.saved.opening import open_config, started
from craft.datamodules.collecting import collect_evaluation, evaluation_kinds
from craft.episode import Episode
from craft.experiment import Experiment, resolve
from craft.learning.metrics import evaluation_metrics, split_by, with_users_metrics
from craft.report.headline import HEADLINES


def _result(episodes: list[Episode], experiment: Experiment) -> dict[str, Any]:
    settings, by_type = experiment.settings, split_by(episodes, lambda episode: episode.task.kind)

    def figures(chosen: list[Episode]) -> dict[str, float]:
        own = evaluation_metrics(chosen, settings.rollout.holdout, settings.evaluation.samples)
        own = {name: value for name, value in own.items() if "/" not in name}
        return with_users_metrics(own, experiment.metrics, chosen)

    kinds = sorted(by_type) if by_type.keys() != {""} else []
    return {
        "overall": figures(episodes),
        "by_type": {kind: figures(by_type[kind]) for kind in kinds},
        "lost_episodes": 0,
        "failed_episodes": sum(bool(episode.failure) for episode in episodes),
        "episodes": [
            {"task_id": e.task.id, "kind": e.task.kind, "success": e.success}
            | {"reward": e.reward, "score": e.score}
            | ({"failure": e.failure} if e.failure else {})
            for e in episodes
        ],
    }


def evaluate(overrides: list[str], config_dir: Path | None) -> dict[str, Any] | None:
    """The result, on the first rank only."""
    saved, config = open_config(overrides, config_dir)
    experiment = resolve(config, trains=False)
    settings, facts = experiment.settings, experiment.env.facts()
    headline = HEADLINES[settings.evaluation.headline]

    results = {}
    with started(experiment, saved) as engine:
        for with_skills in evaluation_kinds(experiment):
            episodes = collect_evaluation(engine.player, 0, with_skills).episodes
            results["with_skills" if with_skills else "without_skills"] = _result(episodes, experiment)
    if engine.scorer.ranks.rank:
        return None
    return {
        "checkpoint": saved and str(saved.path),
        "step": saved and saved.step,
        "model": settings.model.path,
        "env": settings.env["_target_"],
        "facts": facts,
        "caveats": experiment.env.caveats(),
        "sampler": experiment.sampler_node["_target_"],
        "dtype": str(experiment.hardware.dtype).removeprefix("torch."),
        "split": settings.evaluation.split,
        "temperature": settings.evaluation.temperature,
        "seed": settings.seed,
        "tasks": len(experiment.val_tasks),
        "tasks_in_split": len(experiment.tasks.evaluation_split),
        "headline": headline.among([f"val/{name}" for name in results["without_skills"]["overall"]]).name,
        "results": results,
    }
