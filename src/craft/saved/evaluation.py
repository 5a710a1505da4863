"""The work of `craft eval`: the validation loop of training, alone."""

from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer

from craft.config import flatten
from craft.datamodules.player import Rollouts
from craft.episode import Episode
from craft.experiment import Experiment
from craft.lit_module import CraftModule
from craft.metrics import evaluation_metrics, split_by, with_users_metrics
from craft.report.headline import HEADLINES, headline_of
from craft.saved.opening import open_config, validate


class _Collect(Callback):
    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self.results: dict[str, Any] = {}

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        module: LightningModule,
        out: object,
        batch: Rollouts,
        index: int,
        loader: int = 0,
    ) -> None:
        episodes, settings = batch.episodes, self._experiment.settings
        by_type, samples = split_by(episodes, lambda episode: episode.task.kind), settings.evaluation.samples

        def figures(chosen: list[Episode]) -> dict[str, float]:
            own = evaluation_metrics(chosen, settings.rollout.holdout, samples)
            own = {name: value for name, value in own.items() if "/" not in name}
            return with_users_metrics(own, self._experiment.metrics, chosen)

        kinds = sorted(by_type) if by_type.keys() != {""} else []
        self.results["with_skills" if batch.with_skills else "without_skills"] = {
            "overall": figures(episodes),
            "by_type": {kind: figures(by_type[kind]) for kind in kinds},
            "lost_episodes": samples * len(self._experiment.val_tasks) - len(episodes),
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
    experiment = Experiment.from_config(config, train=False)
    settings, facts = experiment.settings, experiment.env.facts()
    headline = HEADLINES[settings.evaluation.headline]
    if saved and not any("evaluation.headline=" in override for override in overrides):
        stored = flatten(saved.checkpoint["craft"]["config"])
        if "evaluation.headline" not in stored and stored.get("env._target_") == settings.env["_target_"]:
            headline = headline_of(stored)

    collect = _Collect(experiment)
    module = validate(experiment, saved, CraftModule, collect)
    if not module.trainer.is_global_zero:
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
        "tasks_in_split": len(experiment.env.tasks(settings.evaluation.split)),
        "headline": headline.among(
            [f"val/{name}" for name in collect.results["without_skills"]["overall"]]
        ).name,
        "results": collect.results,
    }
