"""If these fail after an upgrade, Lightning has moved what runs/lightning_private.py uses.

tests/callbacks/test_conductor.py runs the rest, on the real callbacks.
"""

from datetime import timedelta

import lightning
import pytest
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.trainer.states import TrainerFn

from craft.runs.lightning_private import Schedule, resume_loops, set_global_step, take_schedule


@pytest.fixture
def trainer():
    trainer, module = lightning.Trainer(accelerator="cpu", logger=False), lightning.LightningModule()
    module.automatic_optimization = False
    trainer.strategy.connect(module)
    return trainer


def test_global_step_can_be_set(trainer):
    set_global_step(trainer, 7)
    assert trainer.global_step == 7


def test_the_loops_go_on_from_a_step(trainer):
    loop = trainer.fit_loop.epoch_loop
    assert loop._batches_that_stepped == 0
    resume_loops(trainer, 7)
    assert (trainer.global_step, trainer.current_epoch, loop.batch_progress.total.completed) == (7, 7, 7)


def test_schedules_are_read_and_the_callbacks_own_hooks_fall_silent(trainer):
    trainer.state.fn = TrainerFn.FITTING
    set_global_step(trainer, 6)
    hour = timedelta(hours=1)
    for callback, schedule in [
        (ModelCheckpoint(), Schedule(1)),
        (ModelCheckpoint(every_n_train_steps=3), Schedule(3)),
        (ModelCheckpoint(every_n_epochs=2, save_on_train_epoch_end=False), Schedule(2, None, True)),
        (ModelCheckpoint(train_time_interval=hour), Schedule(0, hour)),
        (EarlyStopping("absent", check_on_train_epoch_end=False), Schedule(1, None, True)),
    ]:
        assert take_schedule(callback) == schedule
        # Each would raise if it acted: there is no model to save, and no such metric.
        callback.on_train_batch_end(trainer, trainer.lightning_module, None, None, 0)
        callback.on_validation_end(trainer, trainer.lightning_module)
        callback.on_train_epoch_end(trainer, trainer.lightning_module)
