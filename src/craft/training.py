"""Puts a run together and runs it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import lightning
from lightning.pytorch.callbacks import Checkpoint
from omegaconf import DictConfig
from torchmetrics import Metric

from craft.callbacks.attachments import Attachments
from craft.callbacks.checkpoints import Checkpoints
from craft.callbacks.findings import Findings
from craft.callbacks.timing import why_stopped
from craft.config import read_settings
from craft.datamodules.rollouts import RolloutDataModule
from craft.envs import Environment
from craft.errors import CraftError, printable
from craft.experiment import resolve
from craft.experiment.describing import describe
from craft.files.secrets import conceal
from craft.learning.diagnosis import before_training
from craft.learning.engine import Engine
from craft.lit_module import CraftModule
from craft.methods import Method
from craft.planning.memory import fit_to_machine
from craft.report.headline import HEADLINES, SCORE, SUCCESS
from craft.runs.findings import FILE_NAME
from craft.runs.folder import RunFolder


class Built(NamedTuple):
    module: CraftModule
    data: RolloutDataModule
    attachments: Attachments


def build(
    config: DictConfig,
    choices: Mapping[str, str | None],
    callbacks: Sequence[lightning.Callback] = (),
    env: Environment | None = None,
    method: Method | None = None,
    metrics: Mapping[str, Metric] | None = None,
    resumes_later: bool = True,
) -> Built:
    """`choices` names the option taken in each config group. `fit` may yet be given a `ckpt_path`."""
    kinds = [(env, Environment), (method, Method), *((metric, Metric) for metric in (metrics or {}).values())]
    for given, kind in (*kinds, *((callback, lightning.Callback) for callback in callbacks)):
        if given is not None and not isinstance(given, kind):
            raise CraftError(f"{given!r:.60} is not an instance of {kind.__name__}.")
    run = RunFolder.choose(config := config.copy(), choices)
    if run.resumed or not resumes_later:
        run.check_free()
    attachments = Attachments(read_settings(config), run, callbacks)
    fit = None if resumes_later else fit_to_machine  # A user's own Trainer may yet bring other devices.
    experiment = resolve(config, env=env, method=method, metrics=metrics, before_download=fit)
    describe(run, experiment)
    run.check_resume()
    if not resumes_later:  # Or else the Trainer decides the steps.
        run.check_steps()
    attachments.findings.add(before_training(experiment))
    engine = Engine(experiment)
    data = RolloutDataModule(engine.player, engine.state, engine.ahead)
    return Built(CraftModule(engine, run, attachments.meet), data, attachments)


@contextmanager
def trainer_for(module: CraftModule, attachments: Attachments, **changes: Any) -> Iterator[lightning.Trainer]:
    """The Trainer that the config describes. The module cannot run again afterwards."""
    callbacks = list(attachments.callbacks.values())
    own: dict[str, Any] = {
        "default_root_dir": module.run.path,
        "callbacks": callbacks,
        "logger": False,
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    try:
        yield lightning.Trainer(**module.trainer_arguments() | own | changes)
    finally:
        module.experiment.sampler.close()


def train(
    config: DictConfig,
    choices: Mapping[str, str | None],
    callbacks: Sequence[lightning.Callback] = (),
    **objects: Any,
) -> CraftModule:
    module, data, attachments = build(config, choices, callbacks, **objects, resumes_later=False)
    with trainer_for(module, attachments) as trainer:
        trainer.fit(module, data, ckpt_path=module.run.resume_from)
    if trainer.is_global_zero:
        print(summary(module))
    return module


def summary(module: CraftModule) -> str:
    run, settings = module.run, module.experiment.settings
    lines = [f"\nFinished step {module.step}."]
    if module.step < settings.steps:
        why = why_stopped(module.trainer, run.last_checkpoint)
        lines = [f"\nStopped after step {module.step} of {settings.steps}. {why}"]
    steps = sorted(module.state.evaluations)
    callbacks = module.trainer.callbacks  # type: ignore[attr-defined]
    savers = [saver for saver in callbacks if isinstance(saver, Checkpoints)]
    best = [saver.best_step for saver in savers if saver.best_step is not None][:1]
    for step in sorted({*steps[:1], *best, *steps[-1:]}):
        figures = module.state.evaluations[step]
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
    lines += map(printable, run.config.get("caveats", []))
    if found := [finding for own in callbacks if isinstance(own, Findings) for finding in own.found]:
        lines.append(
            f"Warnings: {len(found)}. They stand at the top of the report, and in {run.path / FILE_NAME}."
        )
    files = (run.path / "report.html", run.metrics, run.last_checkpoint, run.path / "rollouts")
    lines += ["Files:", *(f"  {path}" for path in files if path.exists())]
    lines += [f"  {run.best_checkpoint}  (the weights of step {step})" for step in best]
    return conceal("\n".join(lines))
