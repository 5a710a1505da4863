"""If these fail after an upgrade, Lightning has moved what runs/lightning_private.py sets."""

import lightning
import pytest

from craft.runs.lightning_private import resume_loops, set_global_step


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
