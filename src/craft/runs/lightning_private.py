"""Every use of what Lightning does not publish. tests/runs/test_lightning_private.py guards each."""

from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import torch
from lightning import Trainer
from lightning.pytorch.accelerators import cuda
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.plugins.environments import SLURMEnvironment


def set_global_step(trainer: Trainer, step: int) -> None:
    """Lightning's `global_step` counts optimiser updates. Here it counts steps, as callbacks expect."""
    trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress.total.completed = step


def resume_loops(trainer: Trainer, step: int) -> None:
    """A run resumes between steps, so its checkpoint keeps no record of where Lightning's loops stood."""
    set_global_step(trainer, step)
    trainer.fit_loop.epoch_progress.reset()
    trainer.fit_loop.epoch_progress.increment_by(step)
    trainer.fit_loop.epoch_loop.batch_progress.reset()
    trainer.fit_loop.epoch_loop.batch_progress.increment_by(step)
    trainer.fit_loop.epoch_loop._batches_that_stepped = step + 1  # The loggers' x-axis: steps count from 1.


def forbid_requeue(trainer: Trainer) -> None:
    """Lightning's SLURM requeue would save from a signal handler, in the middle of a step."""
    if isinstance(cluster := trainer._accelerator_connector.cluster_environment, SLURMEnvironment):
        cluster.auto_requeue = False


def keep_cublas_workspaces() -> None:
    """Every Trainer frees them as it starts and ends, and vLLM's CUDA graphs hold their addresses."""
    cuda._clear_cuda_memory = torch.cuda.empty_cache


@dataclass(frozen=True)
class Schedule:
    """When a callback's user asked it to act."""

    steps: int = 1
    """0 for never."""
    interval: timedelta | None = None
    after_evaluation: bool = False


def schedule_of(callback: ModelCheckpoint | EarlyStopping) -> Schedule:
    """Call it before `setup`, which fills in defaults."""
    if isinstance(callback, EarlyStopping):
        return Schedule(after_evaluation=callback._check_on_train_epoch_end is False)
    steps = callback._every_n_train_steps or callback.every_n_epochs or 0
    return Schedule(steps, callback._train_time_interval, callback._save_on_train_epoch_end is False)


def _name_parts(trainer: Trainer) -> dict[str, torch.Tensor]:
    """A step's file has one name, also where a resumed job is the one to write it."""
    step = torch.tensor(trainer.global_step)
    return trainer.callback_metrics | {"step": step, "epoch": step - 1}


def save_if_among_best(callback: ModelCheckpoint, trainer: Trainer) -> bool:
    """Also writes its `last` file. Returns whether anything was written."""
    callback._last_global_step_saved = -1
    callback._save_topk_checkpoint(trainer, parts := _name_parts(trainer))
    only_links = callback.save_last == "link" and callback.save_top_k != 0
    if callback._last_global_step_saved >= 0 or not only_links:
        callback._save_last_checkpoint(trainer, parts)
    return callback._last_global_step_saved >= 0


def save_beside_best(callback: ModelCheckpoint, trainer: Trainer) -> None:
    """Lightning's `save_on_exception` would write over the best file, if `filename` is a constant."""
    if callback._last_global_step_saved != trainer.global_step:
        parts = _name_parts(trainer)
        path, version = callback.format_checkpoint_name(parts), callback.STARTING_VERSION
        while path in callback.best_k_models:
            path, version = callback.format_checkpoint_name(parts, ver=version), version + 1
        callback._save_checkpoint(trainer, path)
        callback._save_last_checkpoint(trainer, parts)


def remember_last(callback: ModelCheckpoint) -> None:
    """A resumed job that saves nothing would otherwise end by writing over its `last` file or link."""
    if (last := Path(callback.last_model_path)).is_file():
        callback._last_checkpoint_saved = str(last.resolve())
