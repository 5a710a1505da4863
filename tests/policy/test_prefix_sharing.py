"""Shared prefixes and chunked logits change no log-probability and no gradient."""

import pytest
import torch
from ragged_turns import DEVICES, conversation, gradients, load, ragged
from support import plain_logp, relative_error
from transformers import AutoModelForCausalLM

from craft.policy import head, spans
from craft.policy.batching import micro_batches
from craft.policy.head import ScoreRequest
from craft.policy.prefix_tree import PrefixTree
from craft.policy.weights import stream_weights


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(
    "options", [{}, {"checkpointing": True}, {"rank": 4, "checkpointing": True}], ids=str
)
@pytest.mark.parametrize("architecture", ["qwen2", "qwen3", "llama"])
def test_sharing_equals_the_plain_path(architecture, options, device, tiny_model, monkeypatch):
    monkeypatch.setitem(head.LOGITS_PER_CHUNK, device, 320 * 17)
    folder = tiny_model(architecture, num_attention_heads=4, num_key_value_heads=2, tie_word_embeddings=False)
    shared, plain = (
        load(folder, **options).to(device),
        load(folder, False, rank=options.get("rank", 0)).to(device),
    )
    assert shared.share_prefixes and not plain.share_prefixes
    for seed in range(4):
        found, expected = (policy(ragged(seed), ScoreRequest(0.7, True, 5)) for policy in (shared, plain))
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)
        for ours, theirs in zip(gradients(shared, found), gradients(plain, expected), strict=True):
            assert relative_error([ours], [theirs]) < 1e-4


@pytest.mark.parametrize("share", [True, False])
def test_both_paths_equal_one_pass_a_turn(share, tiny_model):
    policy, model, pairs = (
        load(tiny_model(), share),
        AutoModelForCausalLM.from_pretrained(tiny_model()),
        ragged(9),
    )
    expected = torch.cat([torch.stack(plain_logp(model, p.prompt, p.response, 0.7)) for p in pairs], dim=1)
    found = policy(pairs, ScoreRequest(0.7, True))[:2]
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)
    assert relative_error(gradients(policy, found), gradients(model, expected)) < 1e-4


@pytest.mark.parametrize("device", DEVICES)
def test_mixed_precision_stays_close(device, tiny_model):
    mixed, exact = (load(tiny_model(), dtype=dtype).to(device) for dtype in (torch.bfloat16, torch.float32))
    found, expected = mixed(ragged(0), ScoreRequest(1.0))[0], exact(ragged(0), ScoreRequest(1.0))[0]
    assert 1e-5 < relative_error([found], [expected]) < 0.01
    assert relative_error(gradients(mixed, found), gradients(exact, expected)) < 0.1


@pytest.mark.parametrize("checkpointing", [False, True])
def test_activation_checkpointing_is_on_when_asked(checkpointing, tiny_model):
    policy, calls = load(tiny_model(), checkpointing=checkpointing), []
    policy.model.model.layers[0].mlp.register_forward_pre_hook(lambda *_: calls.append(1))
    policy(ragged(0), ScoreRequest(1.0))[0].sum().backward()
    assert len(calls) == 1 + checkpointing


def test_one_chunk_of_logits_is_kept_for_the_backward_pass(tiny_model, monkeypatch):
    monkeypatch.setitem(head.LOGITS_PER_CHUNK, "cpu", 320 * 8)
    policy, shapes = load(tiny_model()), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: (shapes.append(t.shape), t)[1], lambda t: t):
        policy(ragged(0), ScoreRequest(1.0, True))
    (rows,) = {shape[0] for shape in shapes if shape[-1:] == (320,) and shape != (128, 320)}
    assert rows == (sum(len(pair.response) for pair in ragged(0)) - 1) % 8 + 1
    assert shapes.count((rows, 320)) < 6


def test_attention_never_spans_the_packed_row(tiny_model, monkeypatch):
    attend, lengths, pairs = spans.scaled_dot_product_attention, [], ragged(0, count=60)

    def watched(query, key, *others, **options):
        lengths.append(key.shape[2])
        return attend(query, key, *others, **options)

    monkeypatch.setattr(spans, "scaled_dot_product_attention", watched)
    load(tiny_model())(pairs, ScoreRequest(1.0))
    assert max(lengths) == max(len(pair.inputs) for pair in pairs)


def test_streamed_weights_have_the_adapters_merged_in(tiny_model):
    policy, model, pair = (
        load(tiny_model(), rank=4),
        AutoModelForCausalLM.from_pretrained(tiny_model()),
        ragged(0)[0],
    )
    before = plain_logp(model, pair.prompt, pair.response)[0]
    assert not model.load_state_dict(dict(stream_weights(policy.model)), strict=False).unexpected_keys
    after = plain_logp(model, pair.prompt, pair.response)[0]
    torch.testing.assert_close(after, policy([pair], ScoreRequest(1.0))[0], rtol=1e-4, atol=1e-5)
    assert (after - before).abs().max() > 0.01


@pytest.mark.parametrize("seed", range(10))
def test_a_tree_holds_each_distinct_prefix_once(seed):
    sequences = [pair.inputs for pair in ragged(seed)]
    tree = PrefixTree(sequences, torch.device("cpu"))
    assert len(tree.ids) == len({tuple(s[: end + 1]) for s in sequences for end in range(len(s))})
    for sequence, path in zip(sequences, tree.paths, strict=True):
        assert tree.ids[path].tolist() == sequence.tolist()
        assert tree.positions[path].tolist() == list(range(len(sequence)))


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(("count", "ranks"), [(5, 16), (200, 1), (200, 3)])
def test_micro_batches_cover_every_turn_once_within_the_budget(count, ranks, shared):
    pairs = ragged(count, count)
    shares = [micro_batches(pairs, 300, shared, rank, ranks) for rank in range(ranks)]
    batches = [batch for share in shares for batch in share if batch.indices]
    assert len({len(share) for share in shares}) == 1
    assert sorted(index for batch in batches for index in batch.indices) == list(range(len(pairs)))
    for batch in batches:
        rows = [pairs[index].inputs for index in batch.indices]
        size = len(PrefixTree(rows, torch.device("cpu")).ids) if shared else len(rows) * max(map(len, rows))
        assert size == batch.computed <= 300
    if count > ranks:
        loads = [sum(batch.computed for batch in share) for share in shares]
        assert max(loads) < 1.25 * min(loads)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("seed", range(4))
def test_micro_batches_are_even_and_no_more_than_the_budget_needs(seed, ranks, shared, monkeypatch):
    pairs, budget = ragged(seed, 300 * ranks), 1500 + 700 * seed
    even = [micro_batches(pairs, budget, shared, rank, ranks) for rank in range(ranks)]
    monkeypatch.setattr("craft.policy.batching.FEW_POSITIONS", budget)
    for rank, batches in enumerate(even):
        filled = micro_batches(pairs, budget, shared, rank, ranks)
        assert len(batches) == len(filled) > 1
        assert [i for batch in batches for i in batch.indices] == [
            i for batch in filled for i in batch.indices
        ]
        sizes = [batch.computed for batch in batches]
        assert 0.75 * max(sizes) < min(sizes) <= max(sizes) <= budget


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("budget", [50, 600, 2000])
def test_a_conversation_is_never_cut_and_its_keys_are_copied_once(budget, ranks):
    talks = [conversation(seed, 16) for seed in range(6)]
    pairs = [pair for talk in talks for pair in talk]
    batches = [batch for rank in range(ranks) for batch in micro_batches(pairs, budget, True, rank, ranks)]
    assert sum(len({index // 16 for index in batch.indices}) for batch in batches) == len(talks)
    assert sum(batch.tokens for batch in batches) == sum(len(pair.inputs) for pair in pairs)
    tree = PrefixTree([p.inputs for p in pairs], torch.device("cpu"), [len(p.response) for p in pairs])
    assert sorted(tree.spans._lengths) == sorted(len(talk[-1].inputs) for talk in talks)
