"""Every use of what Lightning does not publish. tests/runs/test_lightning_private.py guards each."""

from lightning import Trainer


def set_global_step(trainer: Trainer, step: int) -> None:
    """Lightning's `global_step` counts optimiser updates. Here it counts steps, as callbacks expect."""
    trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress.total.completed = step


def resume_loops(trainer: Trainer, step: int) -> None:
    """A run resumes between steps, so its checkpoint keeps no record of where Lightning's loops stood."""
    set_global_step(trainer, step)
    trainer.fit_loop.epoch_progress.increment_by(step)
    trainer.fit_loop.epoch_loop.batch_progress.increment_by(step)
    trainer.fit_loop.epoch_loop._batches_that_stepped = step  # The loggers' x-axis.
