"""`craft train OVERRIDES`: a Hydra application, so `--multirun`, `--config-dir` and `--cfg` work."""

import atexit
import gc
import signal
import subprocess
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from craft.commands.console import one_message
from craft.config import CONFIG_DIR
from craft.config.composing import with_experiment
from craft.errors import CraftError, printable

if TYPE_CHECKING:
    from craft.lit_module import CraftModule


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
    module = train(config, dict(HydraConfig.get().runtime.choices))
    if module.trainer.is_global_zero:
        print(_summary(module))


def _summary(module: "CraftModule") -> str:
    from craft.callbacks.conductor import why_stopped
    from craft.report.headline import HEADLINES, SCORE, SUCCESS

    state, settings = module.state, module.settings
    lines = [f"\nFinished step {state.step}."]
    if state.step < settings.steps:
        lines = [f"\nStopped after step {state.step} of {settings.steps}. {why_stopped(module.trainer)}"]
    steps = sorted(state.evaluations)
    for step in sorted({*steps[:1], *steps[-1:]}):
        figures = state.evaluations[step]
        parts = {
            figure: f"{figure.label} {figure.show(figures[figure.metric])}"
            for figure in (HEADLINES[settings.evaluation.headline], SUCCESS, SCORE)
            if figure.metric in figures
        }
        parts[SUCCESS] += (
            f"  (95%: {figures['val/success_low']:.1%} to {figures['val/success_high']:.1%},"
            f" {figures['val/tasks']:.0f} tasks)"
        )
        lines.append(
            f"  {f'after step {step}' if step else 'before training':<17}{'  '.join(parts.values())}"
        )
    lines += map(printable, state.folder.config.get("caveats", []))
    run = state.folder
    files = (run.path / "report.html", run.metrics, run.last_checkpoint, run.path / "rollouts")
    return "\n".join([*lines, "Files:", *(f"  {path}" for path in files if path.exists())])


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
