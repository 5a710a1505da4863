"""If these fail after an upgrade, Lightning has moved what runs/lightning_private.py uses.

tests/callbacks/test_timing.py runs the rest, on the real callbacks.
"""

from datetime import timedelta

import lightning
import pytest
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.plugins.environments import SLURMEnvironment

from craft.runs.lightning_private import Schedule, forbid_requeue, resume_loops, schedule_of, set_global_step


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


def test_schedules_are_read():
    hour = timedelta(hours=1)
    for callback, schedule in [
        (ModelCheckpoint(), Schedule(1)),
        (ModelCheckpoint(every_n_train_steps=3), Schedule(3)),
        (ModelCheckpoint(every_n_epochs=2, save_on_train_epoch_end=False), Schedule(2, None, True)),
        (ModelCheckpoint(train_time_interval=hour), Schedule(0, hour)),
        (EarlyStopping("absent", check_on_train_epoch_end=False), Schedule(1, None, True)),
    ]:
        assert schedule_of(callback) == schedule


def test_slurm_does_not_requeue():
    forbid_requeue(lightning.Trainer(accelerator="cpu", plugins=(cluster := SLURMEnvironment())))
    assert not cluster.auto_requeue
