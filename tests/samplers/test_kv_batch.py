"""The cache gives each row the logits of a plain pass, as it grows and as rows leave and join."""

import numpy as np
import pytest
import torch
from ragged_turns import load
from transformers import AutoModelForCausalLM

from craft.policy import prefix_tree
from craft.samplers import kv_batch
from craft.samplers.kv_batch import KVBatch


@pytest.fixture
def policy(tiny_model):
    return load(tiny_model())


@pytest.mark.parametrize("seed", range(3))
@torch.no_grad()
def test_logits_equal_a_plain_pass(seed, policy, tiny_model, monkeypatch):
    monkeypatch.setattr(kv_batch, "SPARE_COLUMNS", 2)
    monkeypatch.setattr(prefix_tree, "FEW_POSITIONS", 0)
    model, rng = AutoModelForCausalLM.from_pretrained(tiny_model()), np.random.default_rng(seed)

    def begin():
        prompts = [rng.integers(0, 2, rng.integers(1, 12), dtype=np.int32) for _ in range(4)]
        return KVBatch.prefill(policy, prompts, torch.device("cpu")), [ids.tolist() for ids in prompts]

    batch, rows = begin()
    for step in range(14):
        if step % 3 == 1:
            kept = sorted(rng.permutation(len(rows))[1:])
            batch.keep(kept)
            rows = [rows[row] for row in kept]
        if step == 6:
            other, more = begin()
            batch.extend(other)
            rows += more
        expected = torch.stack([model(torch.tensor([row])).logits[0, -1] for row in rows])
        torch.testing.assert_close(batch.logits, expected, rtol=1e-4, atol=1e-4)
        tokens = rng.integers(0, 320, len(rows))
        batch.advance(torch.from_numpy(tokens))
        rows = [[*row, token] for row, token in zip(rows, tokens, strict=True)]


@torch.no_grad()
def test_a_new_token_does_not_copy_the_cache(policy):
    batch = KVBatch.prefill(policy, [np.arange(9, dtype=np.int32)] * 2, torch.device("cpu"))
    before = batch.cache.layers[0].keys
    for _ in range(kv_batch.SPARE_COLUMNS):
        batch.advance(torch.tensor([1, 2]))
    assert batch.cache.layers[0].keys.data_ptr() == before.data_ptr()
