import pytest


@pytest.fixture(params=["cpu", pytest.param("gpu", marks=pytest.mark.gpu)])
def on_device(request, monkeypatch):
    """Overrides that put a test on the CPU or, under `pytest -m gpu`, on GPUs."""
    monkeypatch.setenv("NVIDIA_TF32_OVERRIDE", "0")
    return [f"trainer.accelerator={request.param}", "trainer.precision=32-true"]
