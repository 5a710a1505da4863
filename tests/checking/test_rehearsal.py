import gc
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace

import pytest
import requests
import torch
from support import free_port, metrics, run

from craft.commands.checking.rehearsal import rehearse
from craft.config import compose
from craft.errors import CraftError
from craft.lit_module import CraftModule
from craft.runs import checkpoint as checkpoint_file

SMALL = [
    "prompt.max_tokens=256",
    "rollout.tasks_per_step=2",
    "rollout.group_size=2",
    "evaluation.max_tasks=1",
]
SMALL += ["update.micro_batch_tokens=512", "steps=3"]


def reports(output):
    rows = re.findall(r"^(ok|warn|FAIL|skip) +(\w+) +(.*(?:\n .*)*)", output, re.M)
    assert len({topic for _, topic, _ in rows}) == len(rows), "only the first rank speaks"
    return {topic: f"{status} {text}" for status, topic, text in rows}


def assert_rehearsed(output, folder):
    """Returns the bound on a step's seconds."""
    found = reports(output)
    assert all(found[topic].startswith("ok") for topic in ("measured", "gap", "checkpoint", "time")), output
    assert f"torch {torch.__version__}" in found["versions"]
    assert (
        len(re.findall(r"(?m)^ +(rollout|scoring|update|checkpoint)(?: +\d+\.\d\d){4}$", found["measured"]))
        == 4
    )
    assert float(re.search(r"most (\S+)", found["gap"])[1]) < 1e-3
    assert not any(folder.iterdir())
    return float(re.search(r"at most ([\d,.]+) s", found["time"])[1].replace(",", ""))


def test_it_runs_the_worst_case_and_leaves_nothing(craft, quick, tmp_path, monkeypatch):
    batches, step = [], CraftModule.training_step

    def kept(module, batch):
        outputs = step(module, batch)
        batches.append(replace(batch, metrics=outputs["figures"]))
        return outputs

    monkeypatch.setattr(CraftModule, "training_step", kept)
    monkeypatch.chdir(tmp_path)
    output = craft("check", "--rehearse", *quick, *SMALL)
    assert_rehearsed(output, tmp_path)

    longest = int(re.search(r"prompts of (\d+) tokens", output)[1])
    real, apart, alike = batches
    assert all(turn.prompt for turn in real.turns)
    for batch in (apart, alike):
        lengths = {(len(t.prompt_ids), len(t.teacher_prompt_ids), len(t.token_ids)) for t in batch.turns}
        assert lengths == {(longest, longest, 6)} and batch.metrics["update/grad_norm"] > 0
    shared = [batch.metrics["tokens/batch"] / batch.metrics["tokens/computed"] for batch in (apart, alike)]
    assert shared[0] < 1.01 and shared[1] > 4


@pytest.mark.parametrize("flag", [["--no-data"], ["--gpu-memory", "24"]])
def test_it_cannot_be_for_another_machine(flag, craft, capsys):
    with pytest.raises(SystemExit):
        craft("check", "--rehearse", *flag)
    assert "runs the real job here" in capsys.readouterr().err


@pytest.mark.slow
def test_a_checkpoint_that_does_not_come_back_is_noticed(quick, tmp_path, monkeypatch):
    write = checkpoint_file.write_checkpoint

    def write_wrongly(checkpoint, path):
        moments = checkpoint["optimizer_states"][0]["state"][0]
        moments["exp_avg"] = 2 * moments["exp_avg"]
        write(checkpoint, path)

    monkeypatch.setattr(checkpoint_file, "write_checkpoint", write_wrongly)
    with pytest.raises(CraftError, match="did not give back"):
        list(rehearse(compose([*quick, *SMALL, f"run_dir={tmp_path}/run"])))
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        ["method=vetted", "teacher=ema", "teacher.hint=sibling", "prompt.mode=chat", "prompt.max_tokens=400"],
        ["method=dapo", "model.share_prefixes=false", "model.lora.rank=2"],
        ["method=gigpo", "update.old_logp=sampler"],
    ],
    ids=["teacher", "resampling", "gigpo"],
)
def test_other_methods_rehearse(changes, craft, quick, tmp_path):
    assert_rehearsed(
        craft("check", "--rehearse", *quick, *SMALL, *changes, f"run_dir={tmp_path}/run"), tmp_path
    )


def longest_step(folder):
    return max(row["time/step"] for step, row in metrics(folder).items() if step)


@pytest.mark.slow
def test_the_bound_holds_for_a_run_whose_every_turn_is_at_full_length(
    craft, tiny_model, tmp_path, monkeypatch, request
):
    """Its episodes have more turns than the rehearsal's, so the bound is scaled. Seconds are the CPU's."""
    gc.disable()  # Collecting what other tests left can take as long as one of these steps.
    request.addfinalizer(gc.enable)
    monkeypatch.setattr("time.perf_counter", time.process_time)
    settings = ["experiment=smoke", f"model.path={tiny_model()}", "method=grpo", *SMALL, "~env"]
    settings += ["+env={_target_:mishaps.Endless}", "prompt.history=0", "rollout.max_turns=8"]
    settings += ["rollout.max_response_tokens=8", "callbacks.report=null", "update.mini_batch_turns=16"]
    bound = assert_rehearsed(craft("check", "--rehearse", *settings, f"run_dir={tmp_path}/run"), tmp_path)
    run(tmp_path, *settings)
    print("bound and longest step:", bound, longest_step(tmp_path))
    assert longest_step(tmp_path) <= bound


TWO = ["trainer=fsdp", "trainer.devices=2"]
VLLM = ["sampler=vllm", "+sampler.engine.enforce_eager=true"]


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param(TWO, marks=[pytest.mark.slow, pytest.mark.two_ranks], id="transformers-2"),
        pytest.param(VLLM, marks=pytest.mark.vllm, id="vllm-1"),
        pytest.param(
            [*VLLM, "trainer=ddp", "trainer.devices=2"],
            marks=[pytest.mark.vllm, pytest.mark.two_ranks],
            id="vllm-2",
        ),
    ],
)
def test_real_ranks_rehearse(changes, craft_process, quick, on_device, tmp_path):
    done = craft_process("check", "--rehearse", *quick, *SMALL, *changes, *on_device, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert_rehearsed(done.stdout, tmp_path)


@pytest.fixture
def server(tiny_model, tmp_path_factory):
    port, log = free_port(), tmp_path_factory.mktemp("server") / "log"
    command = [sys.executable, "-m", "vllm.entrypoints.openai.api_server", f"--model={tiny_model()}"]
    command += ["--host=127.0.0.1", f"--port={port}", "--logprobs-mode=processed_logprobs"]
    command += ["--dtype=float32", "--enforce-eager", "--max-model-len=512", "--gpu-memory-utilization=0.2"]
    environment = os.environ | {"VLLM_SERVER_DEV_MODE": "1", "VLLM_MAX_STOP_STRINGS": "15"}
    with log.open("w") as out:
        process = subprocess.Popen(command, env=environment, stdout=out, stderr=out, start_new_session=True)
    try:
        while True:
            assert process.poll() is None, log.read_text()
            with suppress(requests.ConnectionError):
                if requests.get(f"http://127.0.0.1:{port}/health", timeout=60).ok:
                    break
            time.sleep(0.5)
        yield f"http://127.0.0.1:{port}"
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.mark.vllm
def test_one_and_two_ranks_rehearse_with_a_server(server, craft, craft_process, quick, tmp_path):
    settings = [
        *quick,
        *SMALL,
        "sampler=vllm_server",
        f"sampler.urls=['{server}']",
        f"run_dir={tmp_path}/run",
    ]
    assert_rehearsed(craft("check", "--rehearse", *settings), tmp_path)
    done = craft_process("check", "--rehearse", *settings, *TWO, "trainer.accelerator=cpu")
    assert done.returncode == 0, done.stdout + done.stderr
    assert_rehearsed(done.stdout, tmp_path)
