"""What a run asks of a Trainer, and what it takes over from one that a user has made."""

from typing import Any

from lightning import Trainer
from lightning.pytorch import callbacks
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy

from craft.errors import CraftError
from craft.experiment import Experiment, with_settings
from craft.experiment.resolving import on_hardware
from craft.policy.families import may_leave_weights_unused
from craft.runs.checkpoint import CheckpointFile
from craft.runs.lightning_private import forbid_requeue, keep_cublas_workspaces
from craft.runs.strategies import Sharded, make_strategy

_PASSED_ON = {"benchmark", "detect_anomaly", "deterministic", "max_time", "profiler"}
_FOR_FSDP = 'craft.build("trainer=fsdp", ...) with Trainer(**module.trainer_arguments())'
_UNFIT_CALLBACKS = {
    callbacks.StochasticWeightAveraging: "teacher=ema",
    callbacks.WeightAveraging: "teacher=ema",
    callbacks.LearningRateFinder: "a sweep over update.lr",
    callbacks.BatchSizeFinder: "update.micro_batch_tokens",
    callbacks.OnExceptionCheckpoint: "ModelCheckpoint(save_on_exception=True)",
}


def trainer_arguments(experiment: Experiment) -> dict[str, Any]:
    hardware = experiment.hardware
    return (
        experiment.settings.trainer.model_dump(include=_PASSED_ON)
        | hardware.for_lightning()
        | {
            "strategy": make_strategy(hardware, may_leave_weights_unused(experiment.source.config)),
            "max_epochs": experiment.settings.steps,
        }
    )


def _refuse_unfit(trainer: Trainer, experiment: Experiment) -> None:
    strategy, sharded = trainer.strategy, isinstance(trainer.strategy, Sharded)
    known = isinstance(strategy, SingleDeviceStrategy | DDPStrategy | Sharded) and not isinstance(
        strategy, DeepSpeedStrategy
    )
    forks = type(strategy.launcher).__name__ == "_MultiProcessingLauncher"
    faults = {
        # The policy casts its own passes, so that credit and losses stay in float32.
        "precision": (trainer.precision != "32-true", "the override trainer.precision=bf16-mixed"),
        "accumulate_grad_batches": (trainer.accumulate_grad_batches != 1, "update.mini_batch_turns"),
        "gradient_clip_val": (trainer.gradient_clip_val, "update.max_grad_norm"),
        "overfit_batches": (trainer.overfit_batches, "fewer rows"),  # type: ignore[attr-defined]
        "limit_train_batches": (trainer.limit_train_batches != 1, "max_epochs, as an epoch is one step"),
        "limit_val_batches": (trainer.limit_val_batches not in (0, 1), "evaluation.max_tasks"),
        "val_check_interval": (trainer.val_check_interval != 1, "evaluation.every"),
        "accelerator": (strategy.root_device.type not in ("cpu", "cuda"), 'accelerator="cpu"'),
        "strategy": (forks or not known, f'strategy="ddp" in a script, or {_FOR_FSDP}'),
    }
    for name, (unfit, instead) in faults.items():
        if unfit:
            raise CraftError(f"craft cannot train under this Trainer's `{name}`. Use {instead} instead.")
    for kind, instead in _UNFIT_CALLBACKS.items():
        if any(isinstance(callback, kind) for callback in trainer.callbacks):  # type: ignore[attr-defined]
            raise CraftError(f"craft cannot train with {kind.__name__}. Use {instead} instead.")
    if experiment.settings.trainer.strategy == "fsdp" and not sharded:
        raise CraftError(f"The config asks for FSDP, and this Trainer does not shard. Use {_FOR_FSDP}.")


def _hardware_of(trainer: Trainer) -> dict[str, object]:
    strategy, on_gpu = trainer.strategy, trainer.strategy.root_device.type == "cuda"
    return {
        "accelerator": "gpu" if on_gpu else "cpu",
        "devices": trainer.device_ids if on_gpu else trainer.num_devices,
        "num_nodes": trainer.num_nodes,
        "strategy": "fsdp"
        if isinstance(strategy, Sharded)
        else "ddp"
        if isinstance(strategy, DDPStrategy)
        else "auto",
    }


def _evaluation_of(trainer: Trainer) -> dict[str, object]:
    evaluation: dict[str, object] = {} if trainer.num_sanity_val_steps else {"before_training": False}
    if trainer.check_val_every_n_epoch not in (1, None):
        evaluation["every"] = trainer.check_val_every_n_epoch
    return evaluation


def _with_steps(trainer: Trainer, experiment: Experiment) -> Experiment:
    if limits := [limit for limit in (trainer.max_epochs, trainer.max_steps) if limit not in (None, -1)]:
        experiment = with_settings(experiment, {"steps": min(filter(None, limits), default=1)})
    else:
        trainer.fit_loop.max_epochs = experiment.settings.steps
    trainer.check_val_every_n_epoch = experiment.settings.evaluation.every or experiment.settings.steps
    return experiment


def adopt(trainer: Trainer, experiment: Experiment, is_new: bool) -> Experiment:
    """The run on the Trainer's devices, and with its steps. Its other settings are made to fit a step."""
    _refuse_unfit(trainer, experiment)
    experiment = on_hardware(experiment, _hardware_of(trainer))
    experiment.hardware.tune_allocator()
    if is_new:  # Later it holds the run's own values.
        experiment = with_settings(experiment, {"evaluation": _evaluation_of(trainer)})
    if trainer.state.fn == "fit":
        experiment = _with_steps(trainer, experiment)
    trainer.log_every_n_steps = 1  # type: ignore[attr-defined]
    trainer.validate_loop.inference_mode = False  # FSDP and the samplers keep tensors for training.
    if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
        trainer.strategy.checkpoint_io = CheckpointFile()
    forbid_requeue(trainer)
    keep_cublas_workspaces()
    return experiment
