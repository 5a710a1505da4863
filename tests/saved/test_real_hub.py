"""A real model, from its name on the real hub to an export."""

from pathlib import Path

import pytest
import torch
import yaml
from safetensors.torch import load_file
from support import checkpoint, launch, metrics
from tokenizers import Tokenizer
from transformers import AutoModelForCausalLM, AutoTokenizer


@pytest.mark.slow
def test_smollm2_trains_from_its_name_and_plain_transformers_loads_the_export(online, craft, tmp_path):
    small = ["experiment=small", "method=grpo", "steps=1", "rollout.tasks_per_step=2", "kl_weight=0"]
    quiet = ["evaluation.before_training=false", "evaluation.max_tasks=1", "callbacks.report=null"]
    launch(tmp_path / "run", *small, *quiet, env=online)
    assert metrics(tmp_path / "run")[1]["sampler/logp_gap_max"] < 1e-3
    (base,) = Path(online["HF_HUB_CACHE"]).glob("models--HuggingFaceTB--SmolLM2-135M-Instruct/snapshots/*")
    assert yaml.safe_load((tmp_path / "run/config.yaml").read_text())["model"]["revision"] == base.name

    out = tmp_path / "out"
    craft("export", f"ckpt_path={tmp_path}/run/checkpoints/last.ckpt", f"model.path={base}", f"out={out}")
    model, tokenizer = AutoModelForCausalLM.from_pretrained(out), AutoTokenizer.from_pretrained(out)
    name = "model.layers.0.mlp.up_proj.weight"
    trained = checkpoint(tmp_path / "run")["state_dict"][f"policy.model.{name}"]
    assert torch.equal(model.get_parameter(name), trained)
    assert not torch.equal(trained, load_file(base / "model.safetensors")[name].float())

    text = "Steps:\n\n1. Add  23."  # GPT-2's class, which the base names, splits this otherwise.
    assert tokenizer.encode(text) == Tokenizer.from_file(str(base / "tokenizer.json")).encode(text).ids

    chat = [{"role": "user", "content": "What is the capital of France?"}]
    prompt = tokenizer.apply_chat_template(chat, add_generation_prompt=True, return_tensors="pt")
    reply = model.generate(**prompt, max_new_tokens=12)[0, prompt["input_ids"].shape[1] :]
    assert "Paris" in tokenizer.decode(reply)
