import lightning
import pytest
import torch
from lightning.pytorch.strategies import SingleDeviceStrategy
from support import run


def test_models_are_built_on_the_host_whatever_the_device(quick, tmp_path, monkeypatch):
    """The meta device stands for a GPU, on which Lightning would have them built."""
    monkeypatch.setattr(SingleDeviceStrategy, "tensor_init_context", lambda self: torch.device("meta"))
    module = run(tmp_path, *quick, "steps=1")
    assert all(weight.is_cpu for weight in module.parameters())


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
