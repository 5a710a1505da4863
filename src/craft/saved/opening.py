"""A checkpoint or a fresh config, set up to be played without training."""

import logging
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

from lightning import Callback, Trainer
from omegaconf import DictConfig

from craft.callbacks import Progress
from craft.callbacks.attachments import Attachments
from craft.config import compose
from craft.datamodules.rollouts import RolloutDataModule
from craft.errors import CraftError, printable
from craft.experiment import Experiment
from craft.lit_module import CraftModule, OnePass
from craft.runs.checkpoint import differences
from craft.runs.folder import RunFolder
from craft.saved.run import SavedRun
from craft.training import trainer_for

log = logging.getLogger(__name__)

Module = TypeVar("Module", bound=CraftModule)


def open_config(overrides: list[str], config_dir: Path | None) -> tuple[SavedRun | None, DictConfig]:
    saved = SavedRun.named_in(overrides)
    config = saved.compose(overrides, config_dir) if saved else compose(overrides, config_dir)
    if config.get("ckpt_path") is not None:
        raise CraftError("A config file sets ckpt_path. This command takes it on the command line only.")
    return saved, config


class _Restore(Callback):
    """From the file as it was opened: a run that is still training may replace it at any time."""

    def __init__(self, saved: SavedRun) -> None:
        self._saved = saved

    def on_validation_start(self, trainer: Trainer, pl_module: CraftModule) -> None:  # type: ignore[override]
        if len(set(pl_module.player.ranks.gather(self._saved.step))) > 1:
            raise CraftError(f"{self._saved.path} was replaced while the ranks started. Run this again.")
        pl_module.load_weights(self._saved.checkpoint)


def validate(
    experiment: Experiment,
    saved: SavedRun | None,
    make_module: Callable[..., Module],
    *callbacks: Callback,
) -> Module:
    """Lightning's validation loop alone, with the checkpoint's weights."""
    if saved:
        saved.check_model(experiment.source, experiment.settings.model)
        facts = saved.checkpoint["craft"]["config"].get("facts") or {}
        for change in differences(facts, experiment.env.facts()):
            log.warning("The environment differs from the run's: %s.", printable(change))
    # A folder of its own, so that nothing here can touch the run's.
    with TemporaryDirectory(prefix="craft-eval-") as scratch:
        run, given = RunFolder(Path(scratch)), [*callbacks, Progress(), *([_Restore(saved)] if saved else [])]
        module = make_module(experiment, run, Attachments(experiment.settings.unattended(), run, given))
        with trainer_for(module) as trainer:
            trainer.validate(
                module,
                datamodule=None if isinstance(module, OnePass) else RolloutDataModule(module.player),
                verbose=False,
            )
    return module
