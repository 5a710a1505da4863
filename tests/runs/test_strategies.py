from copy import deepcopy

import lightning
import pytest
import torch
from lightning.pytorch.strategies import SingleDeviceStrategy
from support import run

from craft.learning.gradients import HostAdamW
from craft.runs.strategies import Sharded


def test_models_are_built_on_the_host_whatever_the_device(quick, tmp_path, monkeypatch):
    """The meta device stands for a GPU, on which Lightning would have them built."""
    monkeypatch.setattr(SingleDeviceStrategy, "tensor_init_context", lambda self: torch.device("meta"))
    module = run(tmp_path, *quick, "steps=1")
    assert all(weight.is_cpu for weight in module.parameters())


class Stepped(lightning.LightningModule):
    """Its weight rests in RAM, and its optimiser has moments already, as in a second fit."""

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(3))
        self.weight.grad = torch.ones(3)
        self.adamw = torch.optim.AdamW([self.weight])
        self.adamw.step()

    def configure_model(self):
        pass

    def configure_optimizers(self):
        return self.adamw


def test_offloaded_moments_stay_with_their_weights_in_a_second_fit_and_a_resume(monkeypatch):
    """The meta device stands for the GPU."""
    monkeypatch.setattr(Sharded, "root_device", torch.device("meta"))
    strategy, module = Sharded(1, 1), Stepped()
    module.trainer = trainer = lightning.Trainer(accelerator="cpu", strategy=strategy, logger=False)
    trainer.state.fn = "fit"
    strategy.connect(module)
    saved = deepcopy(module.adamw.state_dict())

    strategy.setup(trainer)
    assert trainer.optimizers == [module.adamw] and module.adamw.state[module.weight]["exp_avg"].is_cpu
    module.adamw.state.clear()
    strategy.load_optimizer_state_dict({"optimizer_states": [saved]})
    torch.testing.assert_close(module.adamw.state_dict()["state"], saved["state"])


@pytest.mark.gpu
def test_moments_in_ram_are_pinned_and_give_adamws_update():
    weights = [torch.nn.Parameter(torch.ones(1 << 20, device="cuda")) for _ in range(2)]
    hosted, plain = HostAdamW(weights[:1], fused=True), torch.optim.AdamW(weights[1:], fused=True)
    for _ in range(3):
        weights[0].grad = weights[1].grad = torch.randn_like(weights[0])
        hosted.step()
        plain.step()
    assert hosted.state[weights[0]]["exp_avg"].is_pinned() and torch.equal(*weights)


class Allocated(lightning.Callback):
    def on_fit_start(self, trainer, module):
        Allocated.peak = torch.cuda.max_memory_allocated()


@pytest.mark.gpu
def test_an_idle_reference_does_not_begin_on_the_gpu(quick, tmp_path, monkeypatch):
    monkeypatch.setattr("support.Allocated", Allocated, raising=False)
    before = torch.cuda.memory_allocated()
    torch.cuda.reset_peak_memory_stats()
    settings = ["trainer=gpu", "update.offload=idle", "steps=1", "+callbacks.seen._target_=support.Allocated"]
    module = run(tmp_path, *quick, *settings, "trainer.precision=32-true")
    assert Allocated.peak - before < 1.5 * sum(weight.nbytes for weight in module.parameters())
