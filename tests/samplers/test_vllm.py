"""The real vLLM: in process, beside each of two ranks, and as a server."""

import os
import signal
import subprocess
import sys
import time

import forks
import pytest
import requests
from support import Parity, checkpoint, finish, free_port, launch, metrics, records, run, start

from craft.cli import main
from craft.errors import CraftError

pytestmark = pytest.mark.vllm

# Large updates and a temperature: stale weights, a stale cache or raw log-probabilities would all show.
TRAINING = ["steps=3", "rollout.temperature=0.6", "sampler=vllm", "+sampler.engine.enforce_eager=true"]


def assert_agreement(folder, steps=3, within=1e-3):
    rows = metrics(folder)
    assert max(rows[step]["sampler/logp_gap_max"] for step in range(1, steps + 1)) < within
    turns = [turn for episode in records(folder, steps) for turn in episode["turns"]]
    moved = [abs(old - ref) for t in turns for old, ref in zip(t["old_logp"], t["ref_logp"], strict=True)]
    assert max(moved) > 10 * within


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param(
            ["trainer=ddp", "trainer.devices=2", "rollout.tasks_per_step=1"], marks=pytest.mark.two_ranks
        ),
        pytest.param(
            ["trainer=fsdp", "trainer.devices=2", "sampler.tensor_parallel=2"], marks=pytest.mark.two_ranks
        ),
        ["model.lora.rank=4", "method=guided"],
    ],
    ids=["ddp", "tensor_parallel", "lora"],
)
def test_sampler_and_trainer_agree_after_updates(changes, quick, on_device, tmp_path):
    forks.launch(tmp_path, *quick, *TRAINING, *changes, *on_device)
    assert_agreement(tmp_path)


def test_sft_is_evaluated_with_the_weights_that_it_made(quick, on_device, tmp_path):
    settings = [
        *quick,
        *on_device,
        "method=sft",
        "env._target_=support.Checksummed",
        "evaluation.temperature=0",
    ]
    forks.launch(tmp_path / "vllm", *settings, *TRAINING)
    run(tmp_path / "plain", *settings, "steps=3", "rollout.temperature=0.6")
    outcomes = [
        (tmp_path / name / f"evaluations/step_00000{step}.json").read_text()
        for name, step in [("vllm", 3), ("plain", 3), ("vllm", 0)]
    ]
    assert outcomes[0] == outcomes[1] != outcomes[2]


@pytest.mark.two_ranks
def test_fsdp_on_two_torchrun_nodes(quick, tiny_model, on_device, tmp_path):
    model = tiny_model("qwen3", tie_word_embeddings=False)
    settings = [*quick, *TRAINING, f"model.path={model}", "trainer=fsdp", "trainer.devices=1", *on_device]
    torchrun = ["-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1", "--master-addr=127.0.0.1"]
    torchrun.append(f"--master-port={free_port()}")
    nodes = [
        start(
            *settings,
            "trainer.num_nodes=2",
            f"run_dir={tmp_path}",
            launcher=[*torchrun, f"--node-rank={node}"],
            env={"CUDA_VISIBLE_DEVICES": str(node)},
        )
        for node in (0, 1)
    ]
    for node in nodes:
        finish(node)
    assert_agreement(tmp_path)


@pytest.mark.gpu
@pytest.mark.parametrize("offload", ["none", "idle", "all"])
def test_the_papers_setup_on_gpus(offload, tmp_path):
    """bfloat16, CUDA graphs, sleep and offload together."""
    hardware = ["trainer=fsdp", "trainer.accelerator=gpu", f"update.offload={offload}"]
    launch(tmp_path, "experiment=smoke", "sampler=vllm", "update.lr=1e-3", *hardware)
    assert max(metrics(tmp_path)[step]["sampler/logp_gap"] for step in range(1, 5)) < 0.03


@pytest.mark.gpu
@pytest.mark.parametrize(
    "compiling", [{}, {"TORCH_COMPILE_DISABLE": "1"}, {"TORCHDYNAMO_DISABLE": "1"}], ids=str
)
@pytest.mark.two_ranks
def test_tensor_parallelism_with_cuda_graphs_and_a_cache_that_evicts(compiling, quick, tmp_path):
    hardware = ["trainer=fsdp", "trainer.accelerator=gpu", "trainer.devices=2", "sampler.tensor_parallel=2"]
    crowded = [
        "+sampler.engine.num_gpu_blocks_override=512",
        "rollout.tasks_per_step=10",
        "rollout.group_size=16",
    ]
    launch(tmp_path, *quick, "steps=3", "sampler=vllm", *hardware, *crowded, env=compiling)
    assert max(metrics(tmp_path)[step]["sampler/logp_gap"] for step in range(1, 4)) < 0.05


@pytest.mark.gpu
@pytest.mark.parametrize("v2", ["0", "1"])
def test_both_model_runners_follow_the_trainer_through_sleep(v2, quick, tmp_path):
    hardware = ["trainer=gpu", "trainer.precision=32-true", "update.offload=moments"]
    launch(tmp_path, *quick, *TRAINING, *hardware, env={"VLLM_USE_V2_MODEL_RUNNER": v2})
    assert_agreement(tmp_path)


def test_the_main_job_with_a_real_model_and_real_games(real_data, smollm2, on_device, tmp_path):
    settings = [
        "experiment=alfworld_qwen3b",
        f"model.path={smollm2}",
        f"env.data_dir={real_data}/alfworld/current",
        "trainer.devices=1",
        *on_device,
        "rollout.tasks_per_step=1",
        "rollout.group_size=2",
        "rollout.max_turns=2",
        "rollout.max_response_tokens=12",
        "evaluation.max_tasks=1",
    ]
    launch(tmp_path, *settings, "steps=2")
    launch(tmp_path, *settings, "steps=3", f"ckpt_path={tmp_path}/checkpoints/last.ckpt")
    assert checkpoint(tmp_path)["global_step"] == 3
    assert_agreement(tmp_path)


@pytest.mark.two_ranks
def test_a_server_of_an_exported_model_follows_training_and_its_death_is_named(
    quick, on_device, tmp_path, monkeypatch
):
    run(tmp_path / "first", *quick, "steps=1")
    main(["export", f"ckpt_path={tmp_path}/first/checkpoints/last.ckpt", f"out={tmp_path}/model"])
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    command = [sys.executable, "-m", "vllm.entrypoints.openai.api_server", f"--model={tmp_path}/model"]
    command += ["--host=127.0.0.1", f"--port={port}", "--logprobs-mode=processed_logprobs"]
    command += ["--dtype=float32", "--enforce-eager", "--max-model-len=4096", "--gpu-memory-utilization=0.2"]
    with (tmp_path / "server.log").open("w") as log:
        environment = os.environ | {"VLLM_SERVER_DEV_MODE": "1", "VLLM_MAX_STOP_STRINGS": "15"}
        server = subprocess.Popen(command, env=environment, stdout=log, stderr=log, start_new_session=True)
    try:
        while not is_up(url):
            assert server.poll() is None, (tmp_path / "server.log").read_text()
            time.sleep(0.5)
        settings = [*quick, "rollout.temperature=0.6", "sampler=vllm_server", f"sampler.urls=['{url}']"]
        with monkeypatch.context() as patch, pytest.raises(CraftError, match="VLLM_MAX_STOP_STRINGS=16"):
            patch.setattr(Parity, "stop", (*Parity.stop, "z"))
            run(tmp_path / "refused", *settings)
        settings += ["trainer=fsdp", "trainer.devices=2", *on_device, "steps=999"]
        training = start(*settings, f"run_dir={tmp_path}/run")
        while not (tmp_path / "run/rollouts/step_000003.jsonl").exists():
            assert training.poll() is None, training.stdout.read()
            time.sleep(0.1)
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()
    output = finish(training, succeeds=False)
    assert f"The vLLM server at 127.0.0.1:{port}" in output and "Traceback" not in output
    assert checkpoint(tmp_path / "run")["global_step"] >= 3
    assert_agreement(tmp_path / "run")


def is_up(url):
    try:
        return requests.get(f"{url}/health", timeout=5).ok
    except requests.ConnectionError:
        return False
