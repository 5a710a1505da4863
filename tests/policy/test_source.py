"""What is read from a model's files, and what is refused before its weights load."""

import hashlib
import json
import shutil

import pytest
import torch
from safetensors.torch import load_file, save_file
from tokenizers import AddedToken
from transformers import AutoTokenizer

from craft.errors import CraftError
from craft.policy.source import ModelSource

END_OF_TEXT, START, END = 257, 258, 259


@pytest.fixture
def folder(tiny_model, tmp_path):
    return shutil.copytree(tiny_model("llama"), tmp_path / "model")


def edit(path, **changes):
    path.write_text(json.dumps((json.loads(path.read_text()) if path.exists() else {}) | changes))


def add_special(folder, *texts, template=None):
    tokenizer = AutoTokenizer.from_pretrained(folder)
    tokenizer.add_tokens([AddedToken(text, special=True, normalized=False) for text in texts])
    tokenizer.chat_template = template or tokenizer.chat_template
    tokenizer.save_pretrained(folder)
    return tokenizer.convert_tokens_to_ids(list(texts))


def test_tags_are_text_and_control_tokens_are_not(folder):
    assert not ModelSource.open(str(folder)).keeps_special_tokens
    template = "Reason in <think></think>.{% for m in messages %}<|im_start|><|tool|>{% endfor %}"
    ids = add_special(folder, "<think>", "</think>", "</action>", "<|tool|>", template=template)
    edit(folder / "generation_config.json", eos_token_id=[END, ids[2]])
    source = ModelSource.open(str(folder))
    reply = "<think>hm</think><|tool|><action>go</action>"
    ids = [START, *source.tokenizer.encode(reply), END_OF_TEXT, 319, END]
    assert source.decode(ids) == reply and source.keeps_special_tokens
    assert source.decode(ids, special=True) == f"<|im_start|>{reply}<|endoftext|><|im_end|>"


@pytest.mark.parametrize(
    ("file", "changes", "more"),
    [
        ("generation_config.json", {"eos_token_id": [7, END_OF_TEXT]}, {7, END_OF_TEXT}),
        ("config.json", {"eos_token_id": [END_OF_TEXT]}, {END_OF_TEXT}),
        ("config.json", {"text_config": {"eos_token_id": END_OF_TEXT}}, {END_OF_TEXT}),
        ("tokenizer_config.json", {"eos_token": "<|endoftext|>"}, {END_OF_TEXT}),
        ("config.json", {"eos_token_id": 2}, set()),  # Llama's default, and here a "#".
    ],
)
def test_end_tokens_come_from_any_file(file, changes, more, folder):
    edit(folder / file, **changes)
    assert ModelSource.open(str(folder)).end_ids == {END} | more


def test_the_token_that_closes_a_turn_in_the_template_ends_a_reply(folder):
    template = "{% for m in messages %}{{ m.content }} <end_of_turn><|im_start|>{% endfor %}"
    (closing,) = add_special(folder, "<end_of_turn>", template=template)
    (folder / "generation_config.json").unlink()
    edit(folder / "config.json", eos_token_id=7)
    assert ModelSource.open(str(folder)).end_ids == {END, closing, 7}


@pytest.mark.parametrize(
    ("file", "changes", "message"),
    [
        ("config.json", {"quantization_config": {"quant_method": "mxfp4"}}, "quantised.*mxfp4"),
        ("config.json", {"text_config": {"quantization_config": {"bits": 4}}}, "quantised"),
        ("config.json", {"quantization": {"bits": 4}}, "quantised"),
        ("hf_quant_config.json", {}, "quantised"),
        ("adapter_config.json", {}, "peft adapter"),
        ("config.json", {"model_type": "bart"}, "not a causal language model"),
        ("config.json", {"hidden_size": "wide"}, "hidden_size"),
        ("generation_config.json", {"eos_token_id": "<|im_end|>"}, "must be token ids"),
    ],
)
def test_what_cannot_be_trained_is_refused_by_name(file, changes, message, folder):
    edit(folder / file, **changes)
    with pytest.raises(CraftError, match=message):
        ModelSource.open(str(folder), weights=False)


@pytest.mark.parametrize("dtype", [torch.int8, torch.float8_e4m3fn])
def test_quantised_weights_are_refused_though_the_config_is_silent(dtype, folder):
    weights, name = load_file(folder / "model.safetensors"), "model.layers.1.mlp.up_proj.weight"
    save_file(weights | {name: weights[name].to(dtype)}, folder / "other")
    (folder / "other").replace(folder / "model.safetensors")
    with pytest.raises(CraftError, match=f"quantised.*{name}"):
        ModelSource.open(str(folder))


def cut_short(folder):
    (folder / "model.safetensors").write_bytes((folder / "model.safetensors").read_bytes()[:-1])


def left_as_a_pointer(folder):
    (folder / "model.safetensors").unlink()
    (folder / "pytorch_model.bin").write_text("version 1\noid sha256:0\nsize 1\n")


def without_a_shard(folder):
    (folder / "model.safetensors").rename(folder / "first.safetensors")
    edit(
        folder / "model.safetensors.index.json",
        weight_map={"a": "first.safetensors", "b": "second.safetensors"},
    )


def without_a_tensor(folder):
    weights = load_file(folder / "model.safetensors")
    del weights["model.norm.weight"]
    save_file(weights, folder / "other")
    (folder / "other").replace(folder / "model.safetensors")


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda folder: (folder / "model.safetensors").rename(folder / "mine.safetensors"), "has no weights"),
        (cut_short, "damaged weights.*model.safetensors"),
        (left_as_a_pointer, "damaged weights.*pytorch_model.bin"),
        (without_a_shard, "lacks second.safetensors"),
        (without_a_tensor, "lack.*model.norm.weight"),
        (lambda folder: edit(folder / "config.json", vocab_size=400), r"\[320, 128\].*\[400, 128\]"),
    ],
)
def test_weights_that_would_not_load_are_refused_without_loading_them(harm, message, folder):
    harm(folder)
    with pytest.raises(CraftError, match=message):
        ModelSource.open(str(folder), weights=False)


def test_a_second_copy_of_the_weights_counts_only_for_a_run_that_counted_it(folder):
    alone = ModelSource.open(str(folder)).fingerprint()
    (folder / "consolidated.safetensors").write_bytes(b"x")
    weights = (folder / "model.safetensors").read_bytes()
    samples = b"".join(weights[len(weights) * n // 64 :][: 1 << 16] for n in range(64))
    released = hashlib.sha256(b"x" * 64 + samples).hexdigest()[:16]
    source = ModelSource.open(str(folder))
    assert source.fingerprint() == source.fingerprint("of other weights") == alone != released
    assert source.fingerprint(released) == released
