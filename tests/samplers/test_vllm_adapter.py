"""LoRA in bfloat16: what merging loses, and the adapter itself in the real vLLM."""

import os
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest
import requests
import torch
from ragged_turns import load
from support import free_port, launch, metrics, records, relative_error, run

from craft.policy.lora import adapter_delta, adapters_by_target
from craft.policy.weights import adapter_factors
from craft.samplers.vllm_adapter import adapter_slot

TRAINING = ["steps=3", "method=grpo", "model.lora.rank=4", "update.lr=1e-2", "trainer.precision=bf16-mixed"]


@torch.no_grad()
def test_a_small_update_survives_as_factors_and_not_merged(tiny_model):
    model = load(tiny_model(), rank=4, dtype=torch.bfloat16).model
    for name, factor in model.named_parameters():
        if "lora_B" in name:
            factor.copy_(factor.sign() * 1e-4)  # Ten of Adam's steps at 1e-5.
    adapters, factors = (
        adapters_by_target(model).values(),
        [f.bfloat16().float() for _, f in adapter_factors(model)],
    )
    changes = [adapter_delta(adapter, lambda tensor: tensor) for adapter in adapters]
    merged = [
        (adapter.base_layer.weight + change).bfloat16().float() - adapter.base_layer.weight
        for adapter, change in zip(adapters, changes, strict=True)
    ]
    sent = [b @ a for a, b in zip(factors[::2], factors[1::2], strict=True)]
    assert relative_error(sent, changes) < 0.01 and relative_error(merged, changes) > 0.8


@pytest.mark.parametrize("pattern, slot", [({}, 8), ({"down_proj": 20}, 32)])
def test_vllm_has_room_for_the_highest_rank_of_any_layer(pattern, slot):
    context = SimpleNamespace(
        dtype=torch.bfloat16,
        model=SimpleNamespace(lora=SimpleNamespace(rank=4, options={"rank_pattern": pattern})),
        source=SimpleNamespace(config=SimpleNamespace(model_type="llama")),
    )
    assert adapter_slot(context) == slot


def assert_follows_the_adapter(folder):
    """The base model's log-probabilities are the reference's, so they are what a lost adapter would give."""
    turns = [turn for episode in records(folder, 3) for turn in episode["turns"]]
    moved = [abs(old - ref) for t in turns for old, ref in zip(t["old_logp"], t["ref_logp"], strict=True)]
    gap = max(metrics(folder)[step]["sampler/logp_gap"] for step in (1, 2, 3))
    assert gap < 0.04 and sum(moved) / len(moved) > 0.2


@pytest.mark.vllm
@pytest.mark.parametrize("device", ["cpu", pytest.param("gpu", marks=pytest.mark.gpu)])
def test_the_engine_samples_with_each_steps_adapter(device, quick, tmp_path):
    """On a GPU, through the V2 runner and its sleep."""
    launch(tmp_path, *quick, *TRAINING, "sampler=vllm", f"trainer.accelerator={device}")
    assert_follows_the_adapter(tmp_path)


@pytest.mark.vllm
def test_a_server_takes_each_steps_adapter(quick, tiny_model, tmp_path):
    url = f"http://127.0.0.1:{(port := free_port())}"
    command = [sys.executable, "-m", "vllm.entrypoints.openai.api_server", f"--model={tiny_model()}"]
    command += ["--host=127.0.0.1", f"--port={port}", "--logprobs-mode=processed_logprobs", "--enable-lora"]
    command += ["--dtype=bfloat16", "--enforce-eager", "--max-model-len=4096", "--gpu-memory-utilization=0.2"]
    switches = {"VLLM_SERVER_DEV_MODE": "1", "VLLM_ALLOW_RUNTIME_LORA_UPDATING": "1"}
    with (tmp_path / "server.log").open("w") as log:
        environment = os.environ | switches | {"VLLM_MAX_STOP_STRINGS": "15"}
        server = subprocess.Popen(command, env=environment, stdout=log, stderr=log, start_new_session=True)
    try:
        while "startup complete" not in (said := (tmp_path / "server.log").read_text()):
            assert server.poll() is None, said
            time.sleep(0.5)
        run(tmp_path / "run", *quick, *TRAINING, "sampler=vllm_server", f"sampler.urls=['{url}']")
        assert len(requests.get(f"{url}/v1/models", timeout=30).json()["data"]) == 2
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()
    assert_follows_the_adapter(tmp_path / "run")
