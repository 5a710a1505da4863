"""An export's small files, as transformers 4 and plain `generate` read them."""

import json
import shutil

import pytest
from family_table import FAMILIES
from support import make_model
from transformers import AutoConfig, GenerationConfig

from craft.commands.saved.model_config import complete_config, write_generation_config
from craft.policy.source import ModelSource

YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 4096}
LINEAR = {"rope_type": "linear", "factor": 8.0}
BY_LAYER = {
    "full_attention": LINEAR | {"rope_theta": 3e5},
    "sliding_attention": {"rope_type": "default", "rope_theta": 7e3},
}


def read(path):
    return json.loads(path.read_text())


@pytest.mark.parametrize(
    ("family", "written", "expected"),
    [
        ("llama", {"rope_theta": 5e5}, {"rope_theta": 5e5}),
        ("qwen2", {"rope_theta": 1e6, "rope_scaling": YARN}, {"rope_theta": 1e6, "rope_scaling": YARN}),
        ("qwen2", {"rope_parameters": YARN | {"rope_theta": 1e6}}, {"rope_theta": 1e6, "rope_scaling": YARN}),
        ("phi3", {"rope_parameters": {"partial_rotary_factor": 0.5}}, {"partial_rotary_factor": 0.5}),
        (
            "gemma3_text",
            {"rope_parameters": BY_LAYER},
            {"rope_theta": 3e5, "rope_local_base_freq": 7e3, "rope_scaling": LINEAR},
        ),
        ("qwen3_moe", {}, {"num_experts": 4, "torch_dtype": "float32"}),
    ],
)
def test_the_config_has_the_keys_of_both_releases(family, written, expected, tmp_path):
    base = make_model(tmp_path / "base", family, **FAMILIES[family])
    config = {key: value for key, value in read(base / "config.json").items() if key != "rope_parameters"}
    (base / "config.json").write_text(json.dumps(config | written))
    source = ModelSource.open(str(base))
    source.config.save_pretrained(tmp_path)
    complete_config(source, tmp_path)
    assert {key: read(tmp_path / "config.json").get(key) for key in expected} == expected
    assert AutoConfig.from_pretrained(tmp_path).rope_parameters == source.config.rope_parameters


@pytest.mark.parametrize(
    ("generation", "ends"), [(None, [259]), ({"eos_token_id": 257, "top_k": 5}, [257, 259])]
)
def test_generate_ends_a_reply_where_training_did(generation, ends, tiny_model, tmp_path):
    base = shutil.copytree(tiny_model(), tmp_path / "base", ignore=shutil.ignore_patterns("generation*"))
    if generation:
        (base / "generation_config.json").write_text(json.dumps(generation))
    write_generation_config(ModelSource.open(str(base)), tmp_path)
    exported = GenerationConfig.from_pretrained(tmp_path)
    assert (exported.eos_token_id, exported.top_k) == (ends, generation and 5)


def test_the_tokenizers_settings_are_in_the_older_spelling(craft, full_run, tiny_model, tmp_path):
    base = shutil.copytree(tiny_model(), tmp_path / "base")
    special = {"additional_special_tokens": ["<|im_start|>"], "image_token": "<|endoftext|>"}
    (base / "tokenizer_config.json").write_text(json.dumps(read(base / "tokenizer_config.json") | special))
    craft("export", f"ckpt_path={full_run[1]}", f"model.path={base}", f"out={tmp_path}/out")
    settings = read(tmp_path / "out/tokenizer_config.json")
    assert settings["tokenizer_class"] == "PreTrainedTokenizerFast"
    assert settings["additional_special_tokens"] == ["<|im_start|>"]
    assert settings["extra_special_tokens"] == {"image_token": "<|endoftext|>"}
    assert settings["chat_template"] == (base / "chat_template.jinja").read_text()
