import lightning
import pytest
import torch
from lightning.pytorch.strategies import SingleDeviceStrategy
from support import run

from craft.cluster.hardware import Hardware
from craft.runs.strategies import make_strategy


@pytest.mark.parametrize("name", ["single", "ddp"])
def test_models_are_built_on_the_host_whatever_the_device(name):
    """The meta device stands for a GPU."""
    device = torch.device("meta")
    with SingleDeviceStrategy(device).tensor_init_context():
        assert torch.empty(1).device == device, "Lightning's own way"
    strategy = make_strategy(Hardware([device], 1, name, torch.float32))
    strategy.parallel_devices = [device]
    with strategy.tensor_init_context():
        assert torch.empty(1).is_cpu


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
