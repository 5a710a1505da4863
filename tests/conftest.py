import functools
import gc
import importlib.util
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

_SMOLLM2 = "HuggingFaceTB/SmolLM2-135M-Instruct"
# The user's own choice, under a name that xdist's workers inherit unchanged.
_ONLINE = {"HF_HUB_OFFLINE": os.environ.setdefault("CRAFT_TEST_OFFLINE", os.getenv("HF_HUB_OFFLINE", "0"))}

os.environ.update(
    HF_HUB_OFFLINE="1",
    WANDB_MODE="offline",
    VLLM_HOST_IP="127.0.0.1",
    VLLM_NO_USAGE_STATS="1",
    VLLM_CPU_KVCACHE_SPACE="1",
    VLLM_CPU_OMP_THREADS_BIND="nobind",
    GLOO_SOCKET_IFNAME="lo",
    # On a GPU, cuBLAS and Triton would multiply float32 as TF32, which keeps 10 bits of 23.
    NVIDIA_TF32_OVERRIDE="0",
    TRITON_F32_DEFAULT="ieee",
)
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.hookimpl(wrapper=True)
def pytest_collection(session):
    """The imports take seconds. They make millions of objects that the collector need never look at."""
    gc.disable()
    try:
        if not session.config.pluginmanager.has_plugin("dsession"):  # xdist's controller runs no test.
            for name in ("command_fixtures", "method_fixtures"):
                session.config.pluginmanager.import_plugin(name)
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)
        gc.enable()


def _lacking(item):
    """What this machine lacks for the test. Each of a test's ranks needs a card only if it runs on GPUs."""
    if item.get_closest_marker("gpu"):
        import torch

        if not torch.cuda.device_count():
            return "PyTorch sees no GPU"
        if torch.cuda.device_count() < 2 and item.get_closest_marker("two_ranks"):
            return "there is no second GPU"
    if item.get_closest_marker("vllm") and not importlib.util.find_spec("vllm"):
        return "vLLM is not installed"
    return None


def pytest_runtest_setup(item):
    if reason := _lacking(item):
        pytest.skip(reason)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["CRAFT_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("CRAFT_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("CRAFT_TEST_DATA does not name a folder of real games and recordings")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def tiny_model(tmp_path_factory):
    """`tiny_model(architecture, **config)` is the folder of a small random model."""
    from support import make_model

    @functools.cache
    def make(architecture="qwen2", **changes):
        return make_model(tmp_path_factory.mktemp(architecture), architecture, **changes)

    return make


@pytest.fixture
def quick(tiny_model):
    """Overrides for a run of a fraction of a second a step."""
    from support import parity

    return parity(tiny_model())


def _ask_hub(call):
    """In a process of its own, so that this one stays offline. The test skips if the call fails."""
    command = [sys.executable, "-c", f"import huggingface_hub as hub; hub.{call}"]
    done = subprocess.run(command, env=os.environ | _ONLINE, capture_output=True, text=True)
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if re.match(r"[\w.]+: ", line)]
        pytest.skip(f"The Hugging Face hub did not supply {_SMOLLM2}: {''.join(errors[-1:])[:200]}")


@pytest.fixture(scope="session")
def smollm2():
    """The hub name of a real pretrained model, whose files are now in the hub's cache."""
    files = ["*config.json", "special_tokens_map.json", "tokenizer.json", "model.safetensors"]
    _ask_hub(f"snapshot_download({_SMOLLM2!r}, allow_patterns={files}, ignore_patterns='*/*')")
    return _SMOLLM2


@pytest.fixture
def online(tmp_path):
    """The environment of a process that reaches the real hub, and has nothing in its cache."""
    _ask_hub(f"get_hf_file_metadata(hub.hf_hub_url({_SMOLLM2!r}, 'model.safetensors'))")
    return _ONLINE | {"HF_HUB_CACHE": str(tmp_path / "hub")}


@pytest.fixture(params=["cpu", pytest.param("gpu", marks=pytest.mark.gpu)])
def on_device(request):
    """Overrides that put a test on the CPU or, under `pytest -m gpu`, on GPUs."""
    return [f"trainer.accelerator={request.param}", "trainer.precision=32-true"]
