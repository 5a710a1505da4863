"""The work of `craft eval`: the validation loop of training, alone."""

import logging
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from lightning import Callback, LightningModule, Trainer, seed_everything

from craft.callbacks import Progress
from craft.config import compose
from craft.datamodules.rollouts import RolloutDataModule, Rollouts
from craft.episode import Episode
from craft.errors import CraftError, printable
from craft.experiment import Experiment
from craft.learning.metrics import evaluation_metrics
from craft.lit_module import CraftModule
from craft.runs.checkpoint import differences, restore_weights
from craft.runs.folder import RunFolder
from craft.saved.run import SavedRun
from craft.state import RunState
from craft.training import make_trainer

log = logging.getLogger(__name__)


class _Restore(Callback):
    """From the file as it was opened: a run that is still training may replace it at any time."""

    def __init__(self, saved: SavedRun) -> None:
        self._saved = saved

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if len(set(RunState.of(pl_module).ranks.gather(self._saved.step))) > 1:
            raise CraftError(f"{self._saved.path} was replaced while the ranks started. Run this again.")
        restore_weights(pl_module.get_submodule("policy"), self._saved.checkpoint)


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
        episodes, holdout = batch.episodes, self._experiment.settings.rollout.holdout
        by_type = defaultdict(list)
        for episode in episodes:
            by_type[episode.task.kind].append(episode)

        def figures(chosen: list[Episode]) -> dict[str, float]:
            named = evaluation_metrics(chosen, holdout).items()
            return {name: value for name, value in named if "/" not in name}

        kinds = sorted(by_type) if by_type.keys() != {""} else []
        self.results["with_skills" if batch.with_skills else "without_skills"] = {
            "overall": figures(episodes),
            "by_type": {kind: figures(by_type[kind]) for kind in kinds},
            "lost_episodes": len(self._experiment.val_tasks) - len(episodes),
            "episodes": [
                {"task_id": e.task.id, "kind": e.task.kind, "success": e.success}
                | {"reward": e.reward, "score": e.score}
                for e in episodes
            ],
        }


def evaluate(overrides: list[str], config_dir: Path | None) -> dict[str, Any] | None:
    """The result, on the first rank only."""
    saved = SavedRun.named_in(overrides)
    config = saved.compose(overrides, config_dir) if saved else compose(overrides, config_dir)
    if config.get("ckpt_path") is not None:
        raise CraftError("A config file sets ckpt_path. craft eval takes it on the command line only.")
    experiment = Experiment.from_config(config, train=False)
    settings, facts = experiment.settings, experiment.env.facts()
    if saved:
        saved.check_model(experiment.source, settings.model)
        for change in differences(saved.checkpoint["craft"]["config"].get("facts") or {}, facts):
            log.warning("The environment differs from the run's: %s.", printable(change))

    collect = _Collect(experiment)
    # A folder of its own, so that nothing here can touch the run's.
    with TemporaryDirectory(prefix="craft-eval-") as scratch:
        trainer = make_trainer(
            experiment,
            default_root_dir=scratch,
            callbacks=[collect, Progress(), *([_Restore(saved)] if saved else [])],
            logger=False,
            enable_checkpointing=False,
        )
        seed_everything(settings.seed % 2**32, verbose=False)
        state = RunState(experiment, RunFolder(Path(scratch)))
        try:
            trainer.validate(CraftModule(state), datamodule=RolloutDataModule(state), verbose=False)
        finally:
            experiment.sampler.close()
    if not trainer.is_global_zero:
        return None
    return {
        "checkpoint": saved and str(saved.path),
        "step": saved and saved.step,
        "model": settings.model.path,
        "env": settings.env["_target_"],
        "facts": facts,
        "sampler": settings.sampler["_target_"],
        "dtype": str(experiment.hardware.dtype).removeprefix("torch."),
        "split": settings.evaluation.split,
        "temperature": settings.evaluation.temperature,
        "seed": settings.seed,
        "tasks": len(experiment.val_tasks),
        "tasks_in_split": len(experiment.env.tasks(settings.evaluation.split)),
        "results": collect.results,
    }
