"""Two FSDP ranks as the paper's runs have them."""

import pytest
import torch
from forks import launch
from support import metrics, relative_error, run, spy

pytestmark = [pytest.mark.slow, pytest.mark.two_ranks]

TWO = ["trainer=fsdp", "trainer.devices=2", "model.activation_checkpointing=true"]
COMMON = ["update.micro_batch_tokens=400", "evaluation.before_training=false", "evaluation.max_tasks=1"]


def test_weights_that_stay_gathered_give_the_same_training(quick, tiny_model, on_device, tmp_path):
    """With grouped heads, and an average that is swapped into the shards between the passes."""
    model = tiny_model("qwen3", num_attention_heads=4, num_key_value_heads=2)
    settings = [*quick, *COMMON, f"model.path={model}", "steps=2", "update.lr=1e-4", "teacher=ema"]
    settings += ["method.craft.warmup_steps=0", spy("gradients.pt")]
    run(tmp_path / "one", *settings)
    launch(tmp_path / "two", *settings, *TWO, "update.keep_gathered=true", *on_device)
    found, expected = (torch.load(tmp_path / name / "gradients.pt") for name in ("two", "one"))
    assert len(expected) > 2
    for update, reference in zip(found, expected, strict=True):
        assert relative_error(update.values(), reference.values()) < 1e-3


def test_bfloat16_gives_nearly_the_gradient_of_float32(quick, tiny_model, on_device, tmp_path):
    """Against one rank's plain path."""
    model = tiny_model(num_attention_heads=4, num_key_value_heads=2, initializer_range=0.05)
    settings = [
        *quick,
        *COMMON,
        f"model.path={model}",
        "steps=3",
        "update.lr=1e-5",
        "rollout.tasks_per_step=1",
        spy("gradients.pt"),
    ]
    settings += [f"+callbacks.same={{_target_:mishaps.SameEpisodes,folder:{tmp_path}}}"]
    settings += ["method.craft.warmup_steps=0"]
    run(tmp_path / "exact", *settings, "model.share_prefixes=false")
    launch(tmp_path / "mixed", *settings, *TWO, *on_device, "trainer.precision=bf16-mixed")
    found, expected = (torch.load(tmp_path / name / "gradients.pt") for name in ("mixed", "exact"))
    errors = [relative_error(a.values(), b.values()) for a, b in zip(found, expected, strict=True)]
    print("relative errors of the gradients:", errors)
    assert len(errors) >= 3 and min(errors) > 1e-3 and max(errors) < 0.05
    last = metrics(tmp_path / "mixed")[3]
    assert last["tokens/computed"] < 0.8 * last["tokens/batch"]
