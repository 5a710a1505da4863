"""Puts a run together and runs it."""

import os
from collections.abc import Mapping
from typing import Any

import lightning
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from omegaconf import DictConfig, OmegaConf

from craft.callbacks.arrangement import arrange
from craft.callbacks.controller import PhaseController
from craft.callbacks.signals import StopOnSignal
from craft.cluster.allocator import keep_freed_memory
from craft.config import read_settings
from craft.config.composing import instantiate_all
from craft.config.released import hold_settings
from craft.datamodules.rollouts import RolloutDataModule
from craft.experiment import Experiment
from craft.lit_module import CraftModule
from craft.policy.families import may_leave_weights_unused
from craft.runs.folder import RunFolder
from craft.runs.metrics_csv import MetricsCsv
from craft.runs.strategies import make_strategy
from craft.state import RunState

_PASSED_ON = {"benchmark", "detect_anomaly", "deterministic", "max_time", "profiler"}
_GROUPS = ("experiment", "method", "base", "teacher", "env", "model", "sampler", "trainer", "ablation")


def make_trainer(experiment: Experiment, **options: Any) -> lightning.Trainer:
    hardware, settings = experiment.hardware, experiment.settings
    if not hardware.on_gpu and hardware.strategy != "fsdp":  # Its buffers would leave gaps of gigabytes.
        keep_freed_memory()
    return lightning.Trainer(
        accelerator=hardware.devices[0].type,
        devices=[device.index for device in hardware.devices] if hardware.on_gpu else len(hardware.devices),
        num_nodes=hardware.nodes,
        strategy=make_strategy(hardware, may_leave_weights_unused(experiment.source.config)),
        precision="32-true",  # The policy casts its own passes, so credit and losses stay in float32.
        plugins=_cluster(),
        max_epochs=settings.steps,
        check_val_every_n_epoch=settings.evaluation.every or settings.steps,
        log_every_n_steps=1,
        inference_mode=False,  # FSDP and the samplers keep tensors from evaluation for training.
        use_distributed_sampler=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **settings.trainer.model_dump(include=_PASSED_ON) | options,
    )


def _cluster() -> ClusterEnvironment | None:
    """Lightning's SLURM requeue would save from a signal handler, in the middle of a step."""
    if SLURMEnvironment.detect() and not TorchElasticEnvironment.detect():
        return SLURMEnvironment(auto_requeue=False)
    return None


def train(config: DictConfig, choices: Mapping[str, str | None]) -> CraftModule:
    """`choices` names the option taken in each config group."""
    given = read_settings(config)
    run = RunFolder.choose(given.run_dir, given.ckpt_path, choices.get("experiment") or "run")
    config = OmegaConf.merge(config, {"run_dir": str(run.path)})  # type: ignore[assignment]
    hold_settings(config, run.resumed)
    settings = read_settings(config)
    # Before the experiment, which may download for minutes.
    chosen_callbacks = arrange(
        instantiate_all("callbacks", settings.callbacks, lightning.Callback), settings, run
    )
    loggers = instantiate_all("logger", settings.logger, Logger)  # type: ignore[type-abstract]
    experiment = Experiment.from_config(config)
    resolved: Any = OmegaConf.to_container(config, resolve=True)
    resolved |= {"choices": {group: choices.get(group) for group in _GROUPS}, "facts": experiment.env.facts()}
    resolved["caveats"] = experiment.env.caveats()
    run.describe(resolved, experiment.identity())

    os.environ["WANDB_RUN_ID"] = os.environ.get("WANDB_RUN_ID") or run.id  # A resume goes on in the same run.
    state = RunState(experiment, run)
    callbacks: list[lightning.Callback] = [StopOnSignal(state.status)]
    if law := experiment.method.control_law:
        callbacks.append(PhaseController(law))
    callbacks += chosen_callbacks
    evaluate_first = (
        settings.evaluates_after(run.start_step) and run.resumed.get("evaluated_step") != run.start_step
    )
    trainer = make_trainer(
        experiment,
        default_root_dir=run.path,
        callbacks=callbacks,
        logger=[MetricsCsv(run.metrics), *loggers],
        enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in callbacks),
        num_sanity_val_steps=-1 if evaluate_first else 0,
    )
    module = CraftModule(state)
    lightning.seed_everything(settings.seed % 2**32, verbose=False)
    try:
        trainer.fit(module, datamodule=RolloutDataModule(state), ckpt_path=run.resume_from)
    finally:
        experiment.sampler.close()
        run.close()
    return module
