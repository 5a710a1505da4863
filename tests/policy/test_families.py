"""Each family's scores and weights, without a Trainer. test_family_runs.py takes them through whole runs."""

import functools

import numpy as np
import pytest
import torch
from family_table import FAMILIES, eager, gap, make_family, settings
from safetensors.torch import load_file, save_file
from transformers import AutoConfig, AutoModelForCausalLM
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from craft.errors import CraftError
from craft.policy import families, weights
from craft.policy.head import ScoreRequest
from craft.policy.loading import load_policy
from craft.policy.model import Pair
from craft.policy.source import ModelSource
from craft.policy.weights import copy_weights, weights_for_vllm

IDS = np.random.default_rng(0).integers(0, 256, 60, dtype=np.int32)
PAIRS = [Pair(IDS[:20], IDS[20:30]), Pair(IDS[:20], IDS[30:33]), Pair(IDS[40:43], IDS[43:])]


@pytest.fixture(scope="module")
def source_of(tmp_path_factory):
    return functools.cache(lambda f: ModelSource.open(str(make_family(tmp_path_factory.mktemp(f), f))))


def load(source, rank=0, dtype=torch.float32):
    return load_policy(source, settings(rank), dtype)


@torch.no_grad()
def scored(policy):
    logp = policy(PAIRS, ScoreRequest(1.0))[0].split([len(pair.response) for pair in PAIRS])
    return [(pair.prompt, pair.response, values) for pair, values in zip(PAIRS, logp, strict=True)]


def test_the_families_that_skip_the_comparison_are_those_of_the_table():
    assert set(families.TESTED) == set(FAMILIES)


@pytest.mark.parametrize("family", FAMILIES)
def test_scores_are_eager_and_merged_weights_have_the_layout_of_the_files(family, source_of, tmp_path):
    source = source_of(family)
    policy, base = load(source, rank=2), eager(source.folder)
    assert gap(base, scored(policy)) < 2e-4
    for name, parameter in policy.named_parameters():
        if "lora_B" in name:
            torch.nn.init.normal_(parameter, std=0.02)
    adapted = scored(policy)
    assert gap(base, adapted) > 0.02

    sent = {name: t.clone().contiguous() for name, t in weights_for_vllm(policy.model, source, torch.float32)}
    stored = {n: t.shape for n, t in load_file(source.folder / "model.safetensors").items()}
    assert all(sent[name].shape == shape for name, shape in stored.items() if ".visual." not in name)
    source.config.save_pretrained(tmp_path)
    save_file(sent, tmp_path / "model.safetensors")
    assert gap(eager(tmp_path), adapted) < 2e-4
    copy_weights(policy.model, base)
    assert gap(base, adapted) < 2e-4


def test_a_tensor_that_a_sync_would_miss_is_named(source_of, monkeypatch):
    source = source_of("mixtral")
    model, convert = load(source).model, weights.as_stored
    with pytest.raises(CraftError, match="do not match its copy's"):
        copy_weights(model, eager(source_of("llama").folder))
    monkeypatch.setattr(weights, "as_stored", lambda _, tensors: tensors)
    with pytest.raises(CraftError, match=r"names that its files lack.*experts"):
        list(weights_for_vllm(model, source, torch.float32))
    monkeypatch.setattr(weights, "as_stored", lambda m, t: convert(m, t) if len(t) > 1 else {})
    with pytest.raises(CraftError, match=r"lost on the way.*lm_head"):
        list(weights_for_vllm(model, source, torch.float32))


@pytest.mark.parametrize(
    ("family", "changes", "attention"),
    [
        ("granite", {"logits_scaling": 3.0}, "sdpa"),
        ("gpt2", {}, "sdpa"),
        ("vaultgemma", {"attn_logit_softcapping": 1.0}, "eager"),
    ],
)
def test_a_family_outside_the_table_scores_as_the_library_does(family, changes, attention, tiny_model):
    folder = tiny_model(family, **changes)
    policy = load(ModelSource.open(str(folder)))
    assert policy.model.config._attn_implementation == attention
    assert gap(eager(folder), scored(policy)) < 2e-4


def test_fused_attention_that_differs_is_given_up(tiny_model, monkeypatch, caplog):
    fused = ALL_ATTENTION_FUNCTIONS["sdpa"]
    monkeypatch.setitem(ALL_ATTENTION_FUNCTIONS, "sdpa", lambda *a, **k: fused(*a, **k | {"scaling": 0.9}))
    folder = tiny_model("granite", logits_scaling=3.0)
    assert gap(eager(folder), scored(load(ModelSource.open(str(folder))))) < 2e-4
    assert "eager attention is tried" in caplog.text


def test_the_comparison_leaves_the_weights_as_they_were(tiny_model, tmp_path):
    source = ModelSource.open(str(tiny_model("granite", logits_scaling=3.0)))
    stored = eager(source.folder).bfloat16()
    stored.save_pretrained(tmp_path)
    source.tokenizer.save_pretrained(tmp_path)
    loaded = dict(load(ModelSource.open(str(tmp_path)), dtype=torch.bfloat16).model.named_parameters())
    assert all(torch.equal(loaded[name], tensor.float()) for name, tensor in stored.named_parameters())


def test_a_model_that_looks_ahead_is_stopped(tiny_model):
    with pytest.raises(CraftError, match=r"bert model.*looks at later tokens"):
        load(ModelSource.open(str(tiny_model("bert", max_position_embeddings=64))))
    with pytest.raises(CraftError, match="not a causal language model"):
        ModelSource.open(str(tiny_model("gemma3_text", use_bidirectional_attention=True)))


def test_longrope_is_used_only_where_scores_do_not_depend_on_the_batch():
    rope = {"rope_type": "longrope", "short_factor": [1.0] * 8, "long_factor": [4.0] * 8}
    shape = {"hidden_size": 32, "num_attention_heads": 2, "num_hidden_layers": 1, "intermediate_size": 32}
    shape |= {"vocab_size": 256, "pad_token_id": 0, "eos_token_id": 0, "initializer_range": 0.3}
    config = AutoConfig.for_model("phi3", original_max_position_embeddings=16, rope_parameters=rope, **shape)
    model, context = AutoModelForCausalLM.from_config(config), families.usable_context(config)
    short, full, past = (model(torch.tensor(IDS[None, :n])).logits[0, :8] for n in (8, context, context + 1))
    assert (full - short).abs().max() < 1e-4 and (past - short).abs().max() > 0.01
