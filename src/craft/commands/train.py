"""`craft train OVERRIDES`: a Hydra application, so `--multirun`, `--config-dir` and `--cfg` work."""

import atexit
import gc
import signal
import subprocess
import sys
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from craft.commands.console import one_message
from craft.config import CONFIG_DIR
from craft.config.composing import with_experiment
from craft.errors import CraftError


def main(arguments: list[str]) -> None:
    # Hydra reads sys.argv, and so does Lightning, to start the other ranks with the same command.
    command = sys.argv

    @hydra.main(str(CONFIG_DIR), "config", version_base="1.3")
    def run(config: DictConfig) -> None:
        sys.argv = command
        with one_message():
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                _run_in_own_process(config)
            else:
                _train(config)

    sys.argv = [command[0], *with_experiment(arguments)]
    try:
        run()
    finally:
        sys.argv = command


def _train(config: DictConfig) -> None:
    from craft.config import read_settings

    read_settings(config)  # A bad value is named before the seconds that the imports take.
    gc.disable()  # The imports make no garbage, and looking for it would take a quarter of their time.
    from craft.training import train

    gc.freeze()
    gc.enable()
    atexit.register(gc.unfreeze)  # Or extension modules report leaks at exit.
    train(config, dict(HydraConfig.get().runtime.choices))


def _run_in_own_process(config: DictConfig) -> None:
    """vLLM and process groups do not start twice in a process, and ranks must not rerun the sweep."""
    job = HydraConfig.get()
    folder = Path(config.run_dir or job.sweep.dir, str(job.job.num))
    overrides = [override for override in job.overrides.task if not override.startswith("run_dir=")]
    for source in job.runtime.config_sources:
        if source.provider == "command-line":
            overrides += ["--config-dir", source.path]
    process = subprocess.Popen([sys.executable, "-m", "craft", "train", f"run_dir='{folder}'", *overrides])
    # Ctrl-C reaches the job from the terminal; either way it needs time for its checkpoint.
    earlier = {
        signal.SIGINT: signal.signal(signal.SIGINT, signal.SIG_IGN),
        signal.SIGTERM: signal.signal(signal.SIGTERM, lambda *_: process.terminate()),
    }
    failed = process.wait()
    for number, handler in earlier.items():
        signal.signal(number, handler)
    if failed:
        raise CraftError(f"The sweep ends at job {job.job.num}, which did not finish: {folder}")
