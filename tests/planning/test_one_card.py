"""The own-task command on one GPU, whose properties are made up: all that happens before a model loads."""

import json
import os
import re
import shutil
import sys
from types import SimpleNamespace
from unittest.mock import patch

import lightning
import pytest
import torch
from support import checkpoint, run, same_weights
from transformers import AutoConfig

import craft as library
from craft.config import compose
from craft.errors import CraftError
from craft.experiment import complete, read_parts
from craft.learning.trainer_settings import adopt
from craft.planning.estimate import GIB
from craft.planning.memory import plan_memory
from craft.policy.source import ModelSource
from craft.samplers.transformers import TransformersSampler
from craft.samplers.vllm import VllmSampler

KEYS = ("hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads", "num_key_value_heads")
# Qwen2.5's and Qwen3-8B's published sizes, and whether the output layer is the embedding.
MODELS = {
    "0.5B": ("qwen2", 896, 4864, 24, 14, 2, True),
    "1.5B": ("qwen2", 1536, 8960, 28, 12, 2, True),
    "3B": ("qwen2", 2048, 11008, 36, 16, 2, True),
    "7B": ("qwen2", 3584, 18944, 28, 28, 4, False),
    "8B": ("qwen3", 4096, 12288, 36, 32, 8, False),
}


def reward(completions):
    return [0.0] * len(completions)


@pytest.fixture
def own_task(tiny_model, tmp_path):
    """The manual's command, for a folder that has a model's config and no weights."""

    def overrides(name):
        architecture, *sizes, tied = MODELS[name]
        folder = shutil.copytree(tiny_model(), tmp_path / name, ignore=shutil.ignore_patterns("model.*"))
        shape = dict(zip(KEYS, sizes, strict=True)) | {"vocab_size": 151936, "tie_word_embeddings": tied}
        AutoConfig.for_model(architecture, **shape).save_pretrained(folder)
        rows = tmp_path / "train.jsonl"
        rows.write_text("".join(json.dumps({"prompt": f"{n} " + "word " * 40}) + "\n" for n in range(40)))
        task = ["env=prompts", f"env.train={rows}", f"env.reward={__name__}.reward", "method=grpo"]
        return [f"model.path={folder}", *task, f"run_dir={tmp_path}/run"]

    return overrides


def without_weights(config):
    return complete(read_parts(config))


class Downloading(Exception):
    pass


@pytest.fixture
def card(monkeypatch):
    """Asking for the weights raises `Downloading`."""

    def download(source, download):
        if download:
            raise Downloading

    def install(gib, major=8, ram=32, vllm=True):
        properties = SimpleNamespace(total_memory=gib * GIB, major=major)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: properties)
        monkeypatch.setattr("craft.cluster.hardware.check_toolchain", lambda: None)
        monkeypatch.setattr("craft.planning.fit.host_memory", lambda: ram * GIB)
        monkeypatch.setattr(ModelSource, "require_weights", download)
        stand_in = SimpleNamespace(__spec__=SimpleNamespace(), **({"LLM": None} if vllm is True else {}))
        monkeypatch.setitem(sys.modules, "vllm", stand_in if vllm else None)

    with patch.dict(os.environ):  # Importing vLLM sets some.
        yield install


@pytest.fixture
def check(craft, capsys):
    def call(*arguments):
        try:
            printed = craft("check", *arguments)
        except SystemExit:
            printed = capsys.readouterr().out
        rows = re.findall(r"^(ok|warn|FAIL|skip) +(\w+) +(.*(?:\n .*)*)", printed, re.M)
        return {topic: f"{status} {text}" for status, topic, text in rows}

    return call


def added(message):
    return re.search(r"Add ((?:\S+=\S+ ?)+)\Z", message)[1].split()


@pytest.mark.parametrize(
    ("model", "gib"),
    [
        pytest.param(model, gib, marks=[] if (model, gib) == ("1.5B", 24) else pytest.mark.slow)
        for model in MODELS
        for gib in (16, 24, 48, 80)
    ],
)
def test_the_command_fits_or_gets_overrides_with_which_it_does(model, gib, own_task, check):
    command = [*own_task(model), "--gpu-memory", gib]
    found = check(*command)["memory"]
    # Float32 weights and gradients stay on the card: 8 bytes a parameter, and some GiB for the passes.
    assert found.startswith("ok") == (gib >= {"0.5B": 16, "1.5B": 24, "3B": 48, "7B": 99, "8B": 99}[model])
    if (model, gib) in (("7B", 16), ("8B", 16)):  # Their weights alone take over 14 GiB in bfloat16.
        assert "Nothing that the plan can change" in found
    elif not found.startswith("ok"):
        assert check(*command, *added(found))["memory"].startswith("ok")


def test_a_share_for_vllm_that_does_not_fit_is_given_back_to_the_plan(own_task, check):
    command = [*own_task("0.5B"), "--gpu-memory", 24, "sampler.memory_fraction=0.9"]
    assert added(check(*command)["memory"]) == ["sampler.memory_fraction=null"]
    assert check(*command, "sampler.memory_fraction=null")["memory"].startswith("ok")


def test_a_planned_machines_ram_is_checked_and_the_advice_fits_it(own_task, check):
    machine = ["trainer=fsdp", "trainer.devices=4", "--gpu-memory", 48]
    command = [*own_task("7B"), "rollout.max_response_tokens=32", *machine]
    found = check(*command, "--ram", 120)["memory"]
    assert found.startswith("FAIL") and "of RAM, and a node has 120.0" in found
    assert added(found) == ["update.offload=none"]
    assert check(*command, *added(found), "--ram", 120)["memory"].startswith("ok")


def test_a_hopeless_run_stops_before_the_download_and_its_advice_gets_further(own_task, card):
    card(16)
    command = own_task("1.5B")
    with pytest.raises(CraftError, match="alone overfill the GPU") as refusal:
        library.train(*command)
    assert added(str(refusal.value)) == ["model.lora.rank=32", "update.lr=1e-05"]
    with pytest.raises(Downloading):
        library.train(*command, *added(str(refusal.value)))
    with pytest.raises(Downloading):  # Its own Trainer may bring more GPUs.
        library.build(*command)
    with pytest.raises(CraftError, match="alone overfill the GPU"):
        plan_memory(without_weights(compose(command)))


@pytest.mark.slow
def test_with_enough_ram_the_plan_shards_and_keeps_the_gradient(own_task, card, check):
    card(16, ram=128)
    command = own_task("1.5B")
    assert check(*command)["memory"].startswith("ok trainer.strategy=fsdp, update.offload=all")
    with pytest.raises(Downloading):
        library.train(*command)


def test_moments_that_rest_in_ram_give_the_same_weights_also_after_a_resume(quick, on_device, tmp_path):
    settings = [
        *quick,
        *on_device,
        "method=grpo",
        "evaluation.before_training=false",
        "evaluation.max_tasks=1",
    ]
    run(tmp_path / "plain", *settings, "steps=2", "update.offload=none")
    run(tmp_path / "rest", *settings, "steps=1", "update.offload=moments")
    run(tmp_path / "rest", *settings, "steps=2", "update.offload=moments", "ckpt_path=last")
    if "trainer.accelerator=cpu" in on_device:
        assert same_weights(tmp_path / "plain", tmp_path / "rest")
    plain, rest = (checkpoint(tmp_path / name)["optimizer_states"][0]["state"] for name in ("plain", "rest"))
    torch.testing.assert_close(rest, plain, rtol=1e-2, atol=1e-5)


def test_a_card_without_bfloat16_gets_a_default_that_fits(own_task, card, check):
    card(14.6, major=7, ram=12.7)  # A free notebook's T4.
    command = own_task("0.5B")
    found = check(*command, "model.lora.rank=32")
    assert "has no bfloat16" in found["hardware"] and found["sampler"] == "ok TransformersSampler"
    assert found["memory"].startswith("ok")
    with pytest.raises(CraftError, match="no bfloat16, so vLLM refuses"):
        library.train(*command, "sampler=vllm", "trainer.precision=bf16-mixed")


def test_the_plan_lowers_the_samplers_batch_until_its_cache_fits(own_task, card):
    card(24, vllm=False)
    experiment = without_weights(
        compose([*own_task("8B"), "model.lora.rank=32", "rollout.max_response_tokens=2048"])
    )
    rows = plan_memory(experiment).sampler_rows
    # Each of 36 layers caches 2 x 1,024 numbers a token, beside 15.3 GiB of weights.
    assert 4 <= rows == experiment.sampler.rows < (24 - 15.3) * GIB / (36 * 2 * 1024 * 2 * 2048) < 64


def test_under_auto_each_sampler_takes_its_own_keys(card):
    keys = ["experiment=own_task", "sampler.max_batch=7", "sampler.memory_fraction=0.3"]
    on_cpu = without_weights(compose([*keys, "trainer=cpu"]))
    assert on_cpu.sampler.max_batch == 7
    with pytest.raises(CraftError, match=r"sampler\.rows is not a known key"):
        _ = without_weights(compose([*keys, "trainer=cpu", "+sampler.rows=1"])).sampler
    card(24)
    assert without_weights(compose(keys)).sampler.memory_fraction == 0.3


def test_a_planned_machine_gets_its_own_sampler(own_task, check, monkeypatch):
    monkeypatch.setitem(sys.modules, "vllm", None)
    found = check(*own_task("0.5B"), "--gpu-memory", 24)
    assert "vLLM takes" in found["memory"] and "The planned machine needs it" in found["sampler"]


def test_a_users_trainer_on_the_cpu_gets_the_sampler_for_that(quick, card):
    card(24)
    experiment = without_weights(compose([*quick, "sampler=auto", "trainer=auto"]))
    assert isinstance(experiment.sampler, VllmSampler)
    adopted = adopt(lightning.Trainer(accelerator="cpu", logger=False), experiment, is_new=True)
    assert isinstance(adopted.sampler, TransformersSampler) and isinstance(experiment.sampler, VllmSampler)


def test_slow_fallbacks_are_named(own_task, card, monkeypatch, caplog):
    command = own_task("0.5B")
    card(24, vllm=False)
    with pytest.raises(Downloading):
        library.train(*command)
    assert "vLLM is not installed. Sampling is by transformers" in caplog.text
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    with pytest.raises(Downloading):
        library.train(*command)
    assert "cannot use an Apple GPU" in caplog.text


@pytest.mark.parametrize(("vllm", "message"), [(False, "not installed"), ("broken", "cannot be imported")])
def test_vllm_is_checked_before_the_data_and_the_model(vllm, message, card, monkeypatch, tmp_path):
    card(24, vllm=vllm)
    monkeypatch.setattr("craft.envs.alfworld.household.Household.prepare", lambda _: pytest.fail("prepared"))
    with pytest.raises(CraftError, match=message):
        library.train("sampler=vllm", "trainer=gpu", f"model.path={tmp_path}/none", f"run_dir={tmp_path}")
