import json
import subprocess
import sys

import pytest
import torch
from safetensors.torch import load_file
from support import parity, run
from transformers import AutoModelForCausalLM, AutoTokenizer, PreTrainedTokenizerBase

IDS = torch.arange(5, 45)[None]


@torch.no_grad()
def logits(model):
    return model(input_ids=IDS).logits


@pytest.mark.parametrize("name", ["full_run", "lora_run"])
def test_transformers_gives_the_trained_logits(craft, request, tmp_path, name):
    module, checkpoint = request.getfixturevalue(name)
    base = module.experiment.source.folder
    craft("export", f"ckpt_path={checkpoint}", f"out={tmp_path}")
    assert len({path.stat().st_mode for path in tmp_path.iterdir()}) == 1
    model, report = AutoModelForCausalLM.from_pretrained(tmp_path, dtype="auto", output_loading_info=True)
    assert not any(report.values()) and model.dtype == torch.float32
    trained = logits(module.policy.model)
    torch.testing.assert_close(logits(model), trained, atol=1e-4, rtol=1e-4)
    assert (logits(AutoModelForCausalLM.from_pretrained(base)) - trained).abs().max() > 0.1
    assert (model.lm_head.weight is model.model.embed_tokens.weight) == (name == "full_run")
    chat = [{"role": "user", "content": "the thing"}]
    tokenizers = AutoTokenizer.from_pretrained(tmp_path), module.experiment.source.tokenizer
    assert tokenizers[0].apply_chat_template(chat) == tokenizers[1].apply_chat_template(chat)
    assert (tmp_path / "generation_config.json").read_text() == (base / "generation_config.json").read_text()


def test_peft_loads_the_adapter(craft, lora_run, tmp_path):
    from peft import AutoPeftModelForCausalLM

    craft("export", f"ckpt_path={lora_run[1]}", f"out={tmp_path}/a", "adapter=true")
    assert not (tmp_path / "a/model.safetensors").exists()
    model = AutoPeftModelForCausalLM.from_pretrained(tmp_path / "a")
    torch.testing.assert_close(logits(model), logits(lora_run[0].policy.model), atol=1e-4, rtol=1e-4)


def test_dtype_rounds_the_weights(craft, full_run, tmp_path):
    craft("export", f"ckpt_path={full_run[1]}", f"out={tmp_path}/a=b, c", "dtype=bfloat16")
    saved = load_file(tmp_path / "a=b, c/model.safetensors")
    for name, parameter in full_run[0].policy.model.named_parameters():
        assert torch.equal(saved[name], parameter.bfloat16())
    assert json.loads((tmp_path / "a=b, c/config.json").read_text())["dtype"] == "bfloat16"


def test_nothing_is_replaced_and_nothing_half_written_is_left(refusal, full_run, tmp_path, monkeypatch):
    source, notes = f"ckpt_path={full_run[1]}", tmp_path / "notes"
    notes.write_text("mine")
    assert "left alone" in refusal("export", source, f"out={tmp_path}")
    assert "left alone" in refusal("export", source, f"out={notes}")

    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(PreTrainedTokenizerBase, "save_pretrained", full_disk)
    assert "No space left" in refusal("export", source, f"out={tmp_path}/a")
    assert list(tmp_path.iterdir()) == [notes] and notes.read_text() == "mine"


def test_bad_input_gets_one_message(refusal, full_run, lora_run, tiny_model, tmp_path):
    full, out = f"ckpt_path={full_run[1]}", f"out={tmp_path}/a"
    assert "out=DIR" in refusal("export", full)
    assert "ckpt_path=" in refusal("export", out)
    assert "dtype=int8" in refusal("export", full, out, "dtype=int8")
    assert "needs a LoRA run" in refusal("export", full, out, "adapter=true")
    assert "does not fit" in refusal("export", full, out, f"model.path={tiny_model('llama')}")
    assert "other base" in refusal("export", f"ckpt_path={lora_run[1]}", out, f"model.path={tiny_model()}")
    assert not any(tmp_path.iterdir())


@pytest.mark.vllm
def test_vllm_gives_the_trained_log_probabilities(craft, tiny_model, tmp_path, tmp_path_factory):
    # vLLM's Qwen2 ignores head_dim, and takes the hidden size over the heads.
    model = tiny_model(hidden_size=128)
    module = run(tmp_path_factory.mktemp("run"), *parity(model), "steps=1", "update.lr=2e-2")
    craft("export", f"ckpt_path={module.run.last_checkpoint}", f"out={tmp_path}")
    ids = IDS[0].tolist()
    script = f"""
import os
os.environ["VLLM_ENABLE_V1_MULTIPROCESSING"] = "0"
from vllm import LLM, SamplingParams
llm = LLM({str(tmp_path)!r}, dtype="float32", enforce_eager=True, max_model_len=128,
          distributed_executor_backend="uni")
(output,) = llm.generate({{"prompt_token_ids": {ids}}}, SamplingParams(max_tokens=1, prompt_logprobs=0))
print("RESULT", [place[i].logprob for i, place in zip({ids[1:]}, output.prompt_logprobs[1:])])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    theirs = json.loads(done.stdout.partition("RESULT")[2].splitlines()[0])
    ours = logits(module.policy.model)[0, :-1].log_softmax(-1).gather(1, IDS[0, 1:, None])[:, 0]
    assert theirs == pytest.approx(ours.tolist(), abs=1e-3)
