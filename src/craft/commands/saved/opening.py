"""A checkpoint or a fresh config, set up to be played without training."""

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from lightning import Fabric
from lightning.fabric.strategies import DDPStrategy
from omegaconf import DictConfig
from rich import get_console
from torch.distributed.device_mesh import init_device_mesh

from craft.cluster.ranks import TIMEOUT
from craft.cluster.watchdog import failing_together
from craft.commands.saved.run import SavedRun
from craft.config import compose
from craft.errors import CraftError, printable
from craft.experiment import Experiment
from craft.files.secrets import concealed, nameless
from craft.learning.engine import Engine
from craft.runs.checkpoint import differences

log = logging.getLogger(__name__)


def open_config(overrides: list[str], config_dir: Path | None) -> tuple[SavedRun | None, DictConfig]:
    saved = SavedRun.named_in(overrides)
    config = saved.compose(overrides, config_dir) if saved else compose(overrides, config_dir)
    if config.get("ckpt_path") is not None:
        raise CraftError("A config file sets ckpt_path. This command takes it on the command line only.")
    return saved, config


@contextmanager
def started(experiment: Experiment, saved: SavedRun | None) -> Iterator[Engine]:
    """An engine with the checkpoint's weights, on each rank. The other ranks run the same command."""
    if saved:
        saved.check_model(experiment.source, experiment.settings.model)
        facts = saved.checkpoint["craft"]["config"].get("facts") or {}
        for change in differences(nameless(concealed(facts)), nameless(concealed(experiment.env.facts()))):
            log.warning("The environment differs from the run's: %s.", printable(change))
    hardware, engine = experiment.hardware, Engine(experiment)
    strategy = "auto" if hardware.strategy == "single" else DDPStrategy(timeout=TIMEOUT)
    fabric = Fabric(strategy=strategy, **hardware.for_lightning())
    fabric.launch()
    hardware.tune_allocator()
    with (
        failing_together(),
        TemporaryDirectory(prefix="craft-eval-") as scratch,  # Nothing here may touch the run's folder.
        closing(experiment.sampler),
        _showing_phases(engine, fabric.is_global_zero),
    ):
        engine.start(fabric.device, Path(scratch))
        if hardware.strategy == "fsdp":
            engine.load(fabric.device, init_device_mesh(fabric.device.type, (fabric.world_size,)))
        else:
            engine.load(fabric.device, None).to(fabric.device)
        if saved:  # From the file as it was opened: a run that is still training may replace it at any time.
            if len(set(engine.scorer.ranks.gather(saved.step))) > 1:
                raise CraftError(f"{saved.path} was replaced while the ranks started. Run this again.")
            engine.load_weights(saved.checkpoint)
        yield engine


@contextmanager
def _showing_phases(engine: Engine, shown: bool) -> Iterator[None]:
    spinner = get_console().status("")
    if shown and get_console().is_terminal:
        engine.status.listeners.append(lambda phase, done, total: spinner.update(f"{phase} {done}/{total}"))
        spinner.start()
    try:
        yield
    except Exception as error:
        engine.advise_on_memory(error)
        raise
    finally:
        spinner.stop()
