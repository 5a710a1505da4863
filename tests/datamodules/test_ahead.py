"""`rollout.ahead=1`: which weights play, what the loss makes of it, and what is refused."""

import os
import signal
import sqlite3
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial

import pytest
import requests
import torch
from support import (
    ROOT,
    Parity,
    Spy,
    free_port,
    metrics,
    plain_logp,
    relative_error,
    run,
    spy,
)
from transformers import AutoModelForCausalLM

import craft
from craft.cluster.hardware import Hardware
from craft.config import compose, read_settings
from craft.envs import Prompts
from craft.errors import CraftError, RunStopped
from craft.experiment import resolve
from craft.experiment.parts import build_method
from craft.planning.estimate import Workload
from craft.samplers.transformers import TransformersSampler

AHEAD = [
    "rollout.ahead=1",
    "evaluation.every=0",
    "evaluation.before_training=false",
    "evaluation.max_tasks=1",
]
METHODS = sorted(path.stem for path in (ROOT / "configs/method").glob("*.yaml"))
ROWS = [{"prompt": "Say hi."}]


def with_weights(folder, weights):
    model = AutoModelForCausalLM.from_pretrained(folder)
    model.load_state_dict({name.removeprefix("model."): w for name, w in weights.items()}, strict=False)
    return model


@torch.no_grad()
def plain_scores(model, turns):
    return torch.cat([plain_logp(model, turn.prompt_ids, turn.token_ids)[0] for turn in turns])


def recorded(turns, name):
    return torch.cat([torch.tensor(getattr(turn, name)) for turn in turns])


def assert_played_by_older_weights(folder, model, within):
    """`Spy.weights[n]` are those after step n."""
    models, rows = [with_weights(model, weights) for weights in Spy.weights], metrics(folder)
    for step, batch in enumerate(Spy.batches, 1):
        older, start = (plain_scores(models[max(0, step - lag)], batch.turns) for lag in (2, 1))
        torch.testing.assert_close(recorded(batch.turns, "sampler_logp"), older, atol=within, rtol=0)
        torch.testing.assert_close(recorded(batch.turns, "old_logp"), start, atol=1e-4, rtol=0)
        if step > 1:
            distance = float((start - older).abs().mean())
            assert rows[step]["ahead/logp_gap"] == pytest.approx(distance, abs=within)
            assert distance > 0.5, "It would pass for a sampler with another model."
        assert rows[step]["sampler/logp_gap_max"] < within
    assert "sampler_disagrees" not in (folder / "warnings.json").read_text()


@pytest.mark.slow
def test_a_batch_comes_from_the_weights_of_two_steps_before(quick, tiny_model, tmp_path):
    run(tmp_path, *quick, *AHEAD, "steps=4", "update.lr=1e-2", "evaluation.every=1", spy())
    assert_played_by_older_weights(tmp_path, tiny_model(), 1e-4)


@pytest.mark.slow
def test_evaluation_uses_the_current_weights(quick, tmp_path):
    """Scripted replies give both runs the same weights."""
    settings = [*quick, "method=sft", "env._target_=support.Checksummed", "steps=2", "evaluation.every=1"]
    for ahead in (0, 1):
        run(tmp_path / str(ahead), *settings, f"rollout.ahead={ahead}")
    plain, ahead = ([row["val/reward"] for row in metrics(tmp_path / n).values()] for n in "01")
    assert ahead == plain and len(set(plain)) == 3


@pytest.mark.slow
@pytest.mark.parametrize(("cap", "given"), [(2, "null"), (1.1, 1.1)])
def test_the_gradient_is_that_of_the_corrected_loss(cap, given, quick, tiny_model, tmp_path):
    settings = ["method=grpo", "kl_weight=0", "method.entropy_weight=0", f"update.importance_cap={given}"]
    settings += ["steps=2", "update.mini_batch_turns=999", "update.max_grad_norm=1e6", "update.lr=3e-3"]
    run(tmp_path, *quick, *AHEAD, *settings, spy())
    older, model = (with_weights(tiny_model(), weights) for weights in Spy.weights)
    losses, ratios = [], []
    for turn in Spy.batches[1].turns:
        logp = plain_logp(model, turn.prompt_ids, turn.token_ids)[0]
        ratios.append((logp.detach() - plain_scores(older, [turn])).exp())
        losses.append(-turn.advantage * ratios[-1].clamp(max=cap) * logp)
    torch.cat(losses).mean().backward()

    assert torch.cat(ratios).min() < 0.8 and torch.cat(ratios).max() > cap
    assert relative_error(Spy.gradients[1].values(), [p.grad for p in model.parameters()]) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in METHODS if name != "sft"])
def test_the_correction_reaches_every_policy_gradient(name, tokens, at_step):
    method, ones = build_method(read_settings(compose([f"method={name}"]))), torch.ones_like(tokens.old)
    buckets = torch.zeros(len(ones), 2).log_softmax(-1)
    given = {"trust": ones, "sampled": ones, "buckets": buckets, "teacher_buckets": buckets}
    tokens, weights = replace(tokens, turn=torch.arange(len(ones)) // 8, **given), tokens.entropy.detach()
    plain, corrected = (
        method.terms(replace(tokens, importance=importance), at_step(method))["loss/policy"].values
        for importance in (None, weights)
    )
    assert plain.any()
    torch.testing.assert_close(corrected, weights * plain)


class Stale(TransformersSampler):
    """It takes only the first weights."""

    def sync(self, policy):
        if not hasattr(self, "synced"):
            self.synced = super().sync(policy)


@pytest.mark.slow
def test_a_sampler_that_does_not_follow_is_still_caught(quick, tmp_path):
    with pytest.raises(RunStopped, match="does not run the trainer's weights"):
        run(tmp_path, *quick, *AHEAD, "update.lr=1e-2", f"sampler._target_={__name__}.Stale")
    assert max(metrics(tmp_path)) == 2


def lookup(word: str) -> str:
    """Looks a word up.

    Args:
        word: The word.
    """
    return word


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["rollout.ahead=2"], "rollout.ahead=2"),
        (["rollout.ahead=true"], "rollout.ahead=True"),
        (["update.old_logp=sampler"], "needs update.old_logp=trainer"),
        (["sampler=vllm"], "VllmSampler shares the trainer's process and devices"),
    ],
)
def test_settings_are_refused_before_the_model_is_read(changes, message):
    with pytest.raises(CraftError, match=message):
        craft.build("rollout.ahead=1", "model.path=/no/such/model", *changes)


def test_the_transformers_sampler_on_a_gpu_is_refused(monkeypatch):
    monkeypatch.setattr(Hardware, "find", partial(Hardware.find, planned_gpus=1))
    with pytest.raises(CraftError, match="shares the trainer's GPU"):
        resolve(compose(["rollout.ahead=1", "trainer=gpu", "sampler=transformers"]))


def test_tools_on_the_main_thread_are_refused():
    env = Prompts(ROWS, ROWS, reward=lambda completions: [0] * len(completions), tools=lookup, tool_threads=0)
    with pytest.raises(CraftError, match=r"env\.tool_threads=0 needs the main thread"):
        craft.build("rollout.ahead=1", "method=grpo", "model.path=/no/such/model", env=env)


def timed_reward(completions):
    signal.signal(signal.SIGUSR1, signal.getsignal(signal.SIGUSR1))
    return [0] * len(completions)


class Ledger(Parity):
    """So few of its episodes fail that the run would go on."""

    def prepare(self):
        self.database, self.begun = sqlite3.connect(":memory:"), 0

    def play(self, task):
        self.begun += 1
        if self.begun == 1:
            self.database.execute("select 1")
        yield from super().play(task)


@pytest.mark.parametrize("kind", ["signal", "sqlite"])
def test_code_that_turns_out_to_need_the_main_thread_stops_the_first_step(kind, tiny_model, tmp_path):
    env = Prompts(ROWS, ROWS, reward=timed_reward) if kind == "signal" else Ledger()
    settings = [f"model.path={tiny_model()}", "method=grpo", "kl_weight=0", "rollout.max_response_tokens=2"]
    settings += [
        "rollout.tasks_per_step=1",
        "rollout.max_turns=1",
        "rollout.retries=0",
        f"run_dir={tmp_path}",
    ]
    with pytest.raises(RunStopped, match=r"(?s)thread.*That code needs the main thread.*Step 0 is saved"):
        craft.train(*AHEAD, *settings, env=env)


def test_the_plan_counts_both_copies_and_the_rollout_beside_the_update(quick, tiny_model):
    plain, ahead = (
        Workload.of(resolve(compose([*quick, f"rollout.ahead={ahead}"]))).estimate("none").device
        for ahead in (0, 1)
    )
    size = sum(p.nbytes for p in AutoModelForCausalLM.from_pretrained(tiny_model()).parameters())
    added = sum(ahead["update"].values()) - sum(plain["update"].values())
    assert ahead["update"]["older weights"] == ahead["update"]["sampler's copy"] == size
    assert added > 2 * size + plain["rollout"]["KV cache"]


@pytest.mark.slow
def test_it_rehearses_and_its_checkpoint_opens_under_any_settings(craft, quick, tmp_path):
    small = ["prompt.max_tokens=200", "rollout.tasks_per_step=1", f"run_dir={tmp_path}/run"]
    assert "a step takes at most" in craft("check", "--rehearse", *quick, *AHEAD, *small)
    run(tmp_path / "run", *quick, *AHEAD, "steps=1")
    saved = f"ckpt_path={tmp_path}/run/checkpoints/last.ckpt"
    assert "success" in craft("eval", saved, "env._target_=support.Parity", "update.old_logp=sampler").lower()


@pytest.mark.vllm
def test_a_real_server_plays_with_the_older_weights(quick, tiny_model, tmp_path):
    port = free_port()
    command = [sys.executable, "-m", "vllm.entrypoints.openai.api_server", f"--model={tiny_model()}"]
    command += ["--host=127.0.0.1", f"--port={port}", "--logprobs-mode=processed_logprobs"]
    command += ["--dtype=float32", "--enforce-eager", "--max-model-len=4096", "--gpu-memory-utilization=0.2"]
    environment = os.environ | {"VLLM_SERVER_DEV_MODE": "1", "VLLM_MAX_STOP_STRINGS": "15"}
    with (tmp_path / "server.log").open("w") as log:
        server = subprocess.Popen(command, env=environment, stdout=log, stderr=log, start_new_session=True)
    try:
        while not is_up(url := f"http://127.0.0.1:{port}"):
            assert server.poll() is None, (tmp_path / "server.log").read_text()
            time.sleep(0.5)
        settings = [*quick, *AHEAD, "sampler=vllm_server", f"sampler.urls=['{url}']", "update.lr=1e-2", spy()]
        run(tmp_path / "run", *settings, "steps=2", "evaluation.every=1")
        weights, batches = Spy.weights, Spy.batches
        run(tmp_path / "run", *settings, "steps=4", "ckpt_path=last")
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()
    Spy.weights, Spy.batches = weights + Spy.weights, batches + Spy.batches
    assert_played_by_older_weights(tmp_path / "run", tiny_model(), 1e-3)


def is_up(url):
    try:
        return requests.get(f"{url}/health", timeout=5).ok
    except requests.ConnectionError:
        return False
