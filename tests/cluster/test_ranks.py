"""Two real ranks against one."""

import pytest
import torch
from forks import launch
from support import checkpoint, finish, metrics, records, relative_error, run, spy, start, untimed
from transformers import AutoModelForCausalLM

from craft.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.two_ranks]

CASES = {
    "ragged groups": ["update.micro_batch_tokens=400"],
    "idle ranks": ["rollout.tasks_per_step=1", "update.mini_batch_turns=1", "evaluation.max_tasks=1"],
    "adapters": ["model.lora.rank=4", "model.activation_checkpointing=true"],
}
COMMON = [
    "steps=2",
    "update.lr=1e-5",
    "update.max_grad_norm=0.05",
    "method.craft.warmup_steps=0",
    spy("gradients.pt"),
]


def assert_same_training(found, expected, tolerance):
    def sampled(folder):
        return [[t["token_ids"] for t in e["turns"]] for step in (1, 2) for e in records(folder, step)]

    assert sampled(found) == sampled(expected)
    ours, theirs = (torch.load(folder / "gradients.pt") for folder in (found, expected))
    assert len(theirs) > 2
    for update, reference in zip(ours, theirs, strict=True):
        assert relative_error(update.values(), reference.values()) < tolerance
    assert checkpoint(found)["callbacks"] == checkpoint(expected)["callbacks"]
    for step, row in untimed(metrics(expected)).items():
        row.pop("tokens/computed", None)
        assert {name: metrics(found)[step][name] for name in row} == pytest.approx(row, rel=1e-4, abs=1e-5)
    assert metrics(expected)[1]["update/grad_norm"] > 0.05


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("strategy", ["ddp", "fsdp"])
def test_two_ranks_give_one_ranks_gradients(strategy, case, quick, on_device, tmp_path):
    settings = [*quick, *COMMON, *CASES[case]]
    run(tmp_path / "one", *settings)
    launch(tmp_path / "two", *settings, f"trainer={strategy}", "trainer.devices=2", *on_device)
    assert_same_training(tmp_path / "two", tmp_path / "one", 1e-5)


@pytest.mark.parametrize(
    ("architecture", "offload"), [("qwen2", "idle"), ("qwen3", "all"), ("llama", "none")]
)
def test_sharing_on_two_shards_equals_the_plain_path(
    architecture, offload, quick, tiny_model, on_device, tmp_path
):
    model = tiny_model(architecture, tie_word_embeddings=architecture == "qwen3")
    settings = [*quick, *COMMON, f"model.path={model}"]
    run(tmp_path / "plain", *settings, "model.share_prefixes=false")
    sharded = ["trainer=fsdp", "trainer.devices=2", "model.activation_checkpointing=true"]
    launch(tmp_path / "two", *settings, *sharded, f"update.offload={offload}", *on_device)
    assert_same_training(tmp_path / "two", tmp_path / "plain", 1e-4)


def test_a_sharded_checkpoint_resumes_on_other_ranks_and_exports(quick, tiny_model, on_device, tmp_path):
    settings, folder = [*quick, "update.lr=1e-4", "steps=3"], tmp_path / "moved"
    run(tmp_path / "straight", *settings)
    launch(folder, *settings, "steps=1", "trainer=fsdp", "trainer.devices=2", *on_device)
    run(folder, *settings, "steps=2", "ckpt_path=last")
    launch(folder, *settings, "ckpt_path=last", "trainer=fsdp", "trainer.devices=2", *on_device)
    main(["export", f"ckpt_path={folder}/checkpoints/last.ckpt", f"out={tmp_path}/model"])

    initial, exported = (
        AutoModelForCausalLM.from_pretrained(path) for path in (tiny_model(), tmp_path / "model")
    )
    straight = checkpoint(tmp_path / "straight")["state_dict"]
    names = [name for name, _ in initial.named_parameters()]
    found = [exported.get_parameter(name) - initial.get_parameter(name) for name in names]
    expected = [straight[f"policy.model.{name}"] - initial.get_parameter(name) for name in names]
    assert relative_error(found, expected) < 0.01


@pytest.mark.parametrize("strategy", ["ddp", "fsdp"])
def test_one_ranks_bad_gradient_skips_the_update_on_both(strategy, quick, on_device, tmp_path):
    poison = "+callbacks.poison._target_=support.PoisonSecondRank"
    ranks = [f"trainer={strategy}", "trainer.devices=2", *on_device, "trainer.precision=bf16-mixed"]
    launch(tmp_path, *quick, *ranks, "steps=2", poison)
    assert [metrics(tmp_path)[step]["update/skipped"] for step in (1, 2)] == [1, 0]
    assert metrics(tmp_path)[2]["sampler/logp_gap"] < 0.05
    assert all(
        w.isfinite().all() and w.dtype == torch.float32 for w in checkpoint(tmp_path)["state_dict"].values()
    )


def test_a_sweep_gives_each_job_a_folder(quick, tmp_path):
    finish(start("--multirun", *quick, "steps=1", "method.craft.temperature=0.5,2", f"run_dir={tmp_path}"))
    configs = [checkpoint(tmp_path / job)["craft"]["config"] for job in "01"]
    assert [config["method"]["craft"]["temperature"] for config in configs] == [0.5, 2]
