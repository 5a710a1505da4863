"""A checkpoint or a fresh config, set up to be played without training."""

import logging
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

from lightning import Callback, LightningDataModule, LightningModule, Trainer, seed_everything
from omegaconf import DictConfig

from craft.callbacks import Progress
from craft.config import compose
from craft.errors import CraftError, printable
from craft.experiment import Experiment
from craft.lit_module import CraftModule
from craft.runs.checkpoint import differences, restore_weights
from craft.runs.folder import RunFolder
from craft.saved.run import SavedRun
from craft.state import RunState
from craft.training import make_trainer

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

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, CraftModule)
        if len(set(pl_module.state.ranks.gather(self._saved.step))) > 1:
            raise CraftError(f"{self._saved.path} was replaced while the ranks started. Run this again.")
        restore_weights(pl_module.policy, self._saved.checkpoint)
        if pl_module.models.average:
            if "teacher_average" not in self._saved.checkpoint:
                raise CraftError(f"teacher=ema needs the average, and {self._saved.path} holds none.")
            pl_module.models.average.load_state_dict(self._saved.checkpoint["teacher_average"])


def validate(
    experiment: Experiment,
    saved: SavedRun | None,
    make_module: Callable[[RunState], Module],
    make_data: Callable[[RunState], LightningDataModule | None] = lambda state: None,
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
        trainer = make_trainer(
            experiment,
            default_root_dir=scratch,
            callbacks=[*callbacks, Progress(), *([_Restore(saved)] if saved else [])],
            logger=False,
            enable_checkpointing=False,
        )
        seed_everything(experiment.settings.seed % 2**32, verbose=False)
        module = make_module(state := RunState(experiment, RunFolder(Path(scratch))))
        try:
            trainer.validate(module, datamodule=make_data(state), verbose=False)
        finally:
            experiment.sampler.close()
    return module
