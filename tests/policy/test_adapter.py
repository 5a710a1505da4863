"""Training that starts from an adapter which peft has saved."""

import json
import shutil

import pytest
import torch
from peft import LoraConfig, PeftModel, get_peft_model
from safetensors.torch import load_file, save_file
from support import Spy, metrics, parity, plain_logp, run, run_on_two_ranks, same_weights, spy
from transformers import AutoModelForCausalLM, AutoTokenizer

from craft.cli import main
from craft.commands.saved.opening import open_config
from craft.config import compose
from craft.errors import CraftError
from craft.experiment import resolve
from craft.runs.composing import compose_run
from craft.training import train

BRIEF = [
    "evaluation.before_training=false",
    "evaluation.max_tasks=1",
    "rollout.max_turns=1",
    "update.lr=2e-2",
]


def make_adapter(base, folder, seed=0, **changes):
    """Its factors are random, so that it is far from its base."""
    torch.manual_seed(seed)
    shape = {"r": 4, "lora_alpha": 6, "target_modules": ["q_proj", "down_proj", "c_attn"]} | changes
    config = LoraConfig(task_type="CAUSAL_LM", lora_dropout=0.1, init_lora_weights=False, **shape)
    get_peft_model(AutoModelForCausalLM.from_pretrained(base), config).save_pretrained(folder)
    return folder


def by_peft(base, adapter):
    return PeftModel.from_pretrained(AutoModelForCausalLM.from_pretrained(base), adapter).eval()


def logp(model, turn, prompt=None):
    with torch.no_grad():
        return plain_logp(model, turn.prompt_ids if prompt is None else prompt, turn.token_ids)[0].numpy()


@pytest.fixture(scope="module")
def adapter(tiny_model, tmp_path_factory):
    shape = {"use_rslora": True, "rank_pattern": {"down_proj": 2}, "layers_to_transform": 0}
    return make_adapter(tiny_model(), tmp_path_factory.mktemp("adapter"), **shape)


@pytest.fixture(scope="module")
def trained(adapter, tmp_path_factory):
    """The overrides, the module after two steps, and each step's first turn."""
    settings = [*parity(adapter), *BRIEF, "teacher=frozen"]
    module = run(tmp_path_factory.mktemp("run"), *settings, "steps=2", spy())
    return settings, module, [batch.turns[0] for batch in Spy.batches]


def test_the_adapter_is_the_first_policy_and_stays_the_reference_and_the_frozen_teacher(
    trained, adapter, tiny_model
):
    first, second = trained[2]
    began = by_peft(tiny_model(), adapter)
    assert first.sampler_logp == pytest.approx(logp(began, first), abs=1e-4)
    assert second.ref_logp == pytest.approx(logp(began, second), abs=1e-4)
    assert second.teacher_logp == pytest.approx(logp(began, second, second.teacher_prompt_ids), abs=1e-4)
    assert second.old_logp != pytest.approx(second.ref_logp, abs=1e-2)
    with began.disable_adapter():
        assert second.ref_logp != pytest.approx(logp(began, second), abs=1e-2)


@pytest.mark.slow
def test_a_resume_is_exact_and_needs_the_same_adapter_wherever_it_lies(
    trained, adapter, tiny_model, tmp_path
):
    settings, straight, _ = trained
    run(tmp_path / "run", *settings, "steps=1")
    moved = shutil.copytree(adapter, tmp_path / "moved")
    resume = [*settings, "steps=2", "ckpt_path=last", f"model.path={tiny_model()}", f"model.adapter={moved}"]
    run(tmp_path / "run", *resume)
    assert same_weights(tmp_path / "run", straight.run.path)
    weights = moved / "adapter_model.safetensors"
    save_file({name: 2 * tensor for name, tensor in load_file(weights).items()}, weights)
    with pytest.raises(CraftError, match=r"Cannot resume.*model\.adapter was"):
        run(tmp_path / "run", *resume)


@pytest.mark.slow
def test_exports_are_the_trained_policy_and_only_the_frozen_teacher_needs_the_adapter(
    trained, adapter, tiny_model, craft, refusal, tmp_path
):
    _, module, (turn, _) = trained
    last = f"ckpt_path={module.run.last_checkpoint}"
    adapter.rename(tmp_path / "away")
    try:
        craft("export", last, f"out={tmp_path}/merged")
        craft("export", last, f"out={tmp_path}/adapter", "adapter=true")
        craft("eval", last, "teacher=self", "env._target_=support.Parity")
        assert f"add model.adapter={adapter}" in refusal("audit", last)
    finally:
        (tmp_path / "away").rename(adapter)
    merged = AutoModelForCausalLM.from_pretrained(tmp_path / "merged")
    expected = logp(merged, turn)
    assert logp(by_peft(tiny_model(), tmp_path / "adapter"), turn) == pytest.approx(expected, abs=1e-4)
    assert expected != pytest.approx(turn.sampler_logp, abs=1e-2)
    assert (
        load_file(tmp_path / "adapter/adapter_model.safetensors").keys()
        == load_file(adapter / "adapter_model.safetensors").keys()
    )


@pytest.mark.slow
def test_an_exported_adapter_of_fused_experts_is_read_again(tiny_model, craft, tmp_path):
    base = tiny_model("qwen3_moe", num_experts=2, num_experts_per_tok=1, moe_intermediate_size=16)
    first = run(tmp_path / "first", *parity(base), *BRIEF, "model.lora.rank=2", "steps=1")
    craft("export", f"ckpt_path={first.run.last_checkpoint}", f"out={tmp_path}/adapter", "adapter=true")
    run(tmp_path / "second", *parity(tmp_path / "adapter"), *BRIEF, "update.lr=0", "steps=1")
    assert same_weights(tmp_path / "first", tmp_path / "second")


def test_check_counts_the_adapters_parameters(adapter, craft):
    # The first layer's q_proj, 128 by 128 at rank 4, and its down_proj, 96 by 128 at rank 2.
    assert f"{4 * 256 + 2 * 224:,} trained" in " ".join(craft("check", *parity(adapter)).split())


@pytest.mark.parametrize(
    ("changes", "overrides", "message"),
    [
        ({"use_dora": True}, [], "use_dora=True"),
        ({"modules_to_save": ["lm_head"]}, [], "modules_to_save"),
        ({"init_lora_weights": "pissa"}, [], "pissa"),
        ({"peft_type": "IA3"}, [], "IA3"),
        ({"r": 8}, [], r"q_proj.lora_A.weight it has \[4, 128\], and the model takes \[8, 128\]"),
        ({"target_modules": ["q_proj"], "rank_pattern": {}}, [], "down_proj.*takes nothing"),
        ({"base_model_name_or_path": "/gone"}, [], "model.path=BASE model.adapter="),
        ({}, ["model.lora.rank=32"], "has rank 4"),
    ],
)
def test_what_cannot_be_trained_further_is_refused(adapter, tmp_path, changes, overrides, message):
    config = shutil.copytree(adapter, tmp_path / "edited") / "adapter_config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | changes))
    with pytest.raises(CraftError, match=message):
        resolve(compose([*parity(config.parent), *overrides]))


@pytest.mark.slow
def test_shards_start_from_the_adapter_too(trained, tmp_path):
    settings, alone, _ = trained
    run_on_two_ranks([(tmp_path, [*settings, "steps=2", "trainer.strategy=fsdp"])])
    for name in ("loss/kl", "loss/total"):
        assert metrics(tmp_path)[2][name] == pytest.approx(metrics(alone.run.path)[2][name], rel=2e-2)


def with_own_template(adapter, base, folder):
    """Its template begins with a text that OmegaConf would take for a variable."""
    tokenizer = AutoTokenizer.from_pretrained(base)
    tokenizer.chat_template = "${oc.env:HOME} " + tokenizer.chat_template
    tokenizer.save_pretrained(shutil.copytree(adapter, folder))
    return folder, tokenizer.chat_template


def resumed(folder, *overrides):
    return train(*compose_run([*overrides, f"run_dir={folder}", "ckpt_path=last", "steps=2"]))


def first_prompt(module):
    return module.experiment.source.decode(Spy.batches[-1].turns[0].prompt_ids, special=True)


def test_an_adapters_own_template_is_trained_under_and_stays_with_the_run(adapter, tiny_model, tmp_path):
    own, template = with_own_template(adapter, tiny_model(), tmp_path / "adapter")
    settings = [*parity(own), *BRIEF, "method=grpo", spy()]
    assert first_prompt(run(tmp_path / "run", *settings, "steps=1")).startswith("${oc.env:HOME} ")
    (own / "chat_template.jinja").unlink()
    assert first_prompt(resumed(tmp_path / "run")).startswith("${oc.env:HOME} ")

    shutil.rmtree(own)
    saved = f"ckpt_path={tmp_path}/run/checkpoints/last.ckpt"
    _, config = open_config([saved, "env._target_=support.Parity"], None)
    assert resolve(config, trains=False).prompter.tokenizer.chat_template == template
    main(["export", saved, f"out={tmp_path}/model"])
    assert AutoTokenizer.from_pretrained(tmp_path / "model").chat_template == template


def test_a_run_that_began_under_the_bases_template_keeps_it(adapter, tiny_model, tmp_path):
    own, _ = with_own_template(adapter, tiny_model(), tmp_path / "adapter")
    settings = [*parity(own), *BRIEF, "method=grpo", spy()]
    path = run(tmp_path / "run", *settings, "steps=1", "model.chat_template=null").run.last_checkpoint
    stored = torch.load(path)
    del stored["craft"]["config"]["model"]["chat_template"]  # As it was stored before there was that key.
    torch.save(stored, path)
    assert "HOME" not in first_prompt(resumed(tmp_path / "run", *settings))


def test_an_adapters_named_templates_are_all_taken(adapter, tiny_model, tmp_path):
    tokenizer = AutoTokenizer.from_pretrained(tiny_model())
    tokenizer.chat_template = {name: name + tokenizer.chat_template for name in ("default", "tool_use")}
    tokenizer.save_pretrained(own := shutil.copytree(adapter, tmp_path / "adapter"))
    experiment = resolve(compose(parity(own)))
    assert experiment.source.tokenizer.chat_template == tokenizer.chat_template
    assert experiment.settings.model.chat_template == tokenizer.chat_template
