"""If these fail after an upgrade, Lightning has moved what runs/lightning_private.py uses.

tests/callbacks/test_timing.py runs the rest, on the real callbacks.
"""

from datetime import timedelta

import lightning
import pytest
import torch
from lightning.fabric.accelerators import cuda as fabric_cuda
from lightning.pytorch.accelerators import cuda
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.plugins.environments import SLURMEnvironment
from support import run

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


def test_no_trainer_frees_the_workspaces_of_cuda_graphs(trainer, quick, tmp_path, monkeypatch):
    freed = []
    monkeypatch.setattr(torch._C, "_cuda_clearCublasWorkspaces", lambda: freed.append(1), raising=False)
    monkeypatch.setattr(cuda, "_clear_cuda_memory", fabric_cuda._clear_cuda_memory)
    monkeypatch.setenv("CUDA_DEVICE_ORDER", "PCI_BUS_ID")  # Lightning sets it.

    def start_and_end():
        cuda.CUDAAccelerator().setup(trainer)
        cuda.CUDAAccelerator().teardown()

    start_and_end()
    assert len(freed) == 2
    run(tmp_path, *quick, "steps=1")
    start_and_end()
    assert len(freed) == 2
