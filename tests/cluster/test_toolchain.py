"""What a GPU machine may lack, with stand-ins for its card and its driver."""

import ctypes
import subprocess
import sysconfig
from types import SimpleNamespace

import pytest
import torch

from craft.cluster import toolchain
from craft.cluster.hardware import Hardware
from craft.config.settings import TrainerSettings
from craft.errors import CraftError

GPU = TrainerSettings(accelerator="gpu", strategy="auto", devices=1, num_nodes=1, precision="auto")


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """A card, PyTorch for CUDA 13, and all that they need."""
    (tmp_path / "Python.h").touch()
    (tmp_path / "gcc").touch(0o755)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(major=8))
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(toolchain, "driver_cuda", lambda: (13, 0))
    monkeypatch.setattr(sysconfig, "get_path", lambda *_: str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path))
    for name in ("CC", "TORCH_COMPILE_DISABLE", "TORCHDYNAMO_DISABLE"):
        monkeypatch.delenv(name, raising=False)
    assert Hardware.find(GPU).on_gpu
    return tmp_path


def test_an_old_driver_is_named(machine, monkeypatch):
    monkeypatch.setattr(toolchain, "driver_cuda", lambda: (12, 8))
    with pytest.raises(CraftError, match=r"CUDA 13, which needs NVIDIA driver 580 or later.*CUDA 12\.8"):
        Hardware.find(GPU)
    assert Hardware.find(GPU, planned_gpus=1).on_gpu
    monkeypatch.setattr(torch.version, "cuda", "12.9")  # A driver runs all of its own major version.
    assert Hardware.find(GPU).on_gpu


@pytest.mark.parametrize(("file", "named"), [("gcc", "a C compiler"), ("Python.h", "Python's headers")])
def test_what_triton_builds_with_is_looked_for(file, named, machine, monkeypatch):
    (machine / file).unlink()
    with pytest.raises(CraftError, match=f"{named}.*TORCH_COMPILE_DISABLE=1"):
        Hardware.find(GPU)
    monkeypatch.setenv("TORCH_COMPILE_DISABLE", "1")
    assert Hardware.find(GPU).on_gpu


def test_cc_comes_before_the_path(machine, monkeypatch):
    monkeypatch.setenv("CC", "absent")
    with pytest.raises(CraftError, match="a C compiler"):
        Hardware.find(GPU)


@pytest.mark.slow
def test_the_drivers_version_is_read_through_its_c_interface(tmp_path, monkeypatch):
    (tmp_path / "driver.c").write_text("int cuDriverGetVersion(int *found) { *found = 12040; return 0; }")
    subprocess.run(["cc", "-shared", "-fPIC", "driver.c", "-o", "libcuda.so.1"], cwd=tmp_path, check=True)
    load = ctypes.CDLL
    monkeypatch.setattr(ctypes, "CDLL", lambda name: load(tmp_path / name))
    assert toolchain.driver_cuda() == (12, 4)
    monkeypatch.setattr(ctypes, "CDLL", lambda name: load(tmp_path / "none" / name))
    assert toolchain.driver_cuda() is None


@pytest.mark.gpu
def test_the_real_driver_is_found():
    assert toolchain.driver_cuda()[0] >= int(torch.version.cuda.split(".")[0])
    assert "NCCL" in toolchain.versions(torch.device("cuda", 0))[-1]
