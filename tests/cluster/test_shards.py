"""Two FSDP ranks as the paper's runs have them."""

import pytest
import torch
from support import launch, relative_error, run, spy

pytestmark = pytest.mark.slow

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
