"""Attention in one variable-length call equals the loop over sequences."""

import inspect
from collections import Counter

import numpy as np
import pytest
import torch
from ragged_turns import gradients, load, ragged
from support import relative_error
from torch.nn.attention.varlen import varlen_attn

from craft.policy import head, prefix_tree, spans
from craft.policy.head import ScoreRequest
from craft.policy.prefix_tree import PrefixTree

GROUPED = {"num_attention_heads": 4, "num_key_value_heads": 2}


def stand_in(*arguments, **options):
    """FlashAttention's rules, as one dense mask. A window is measured from each sequence's last tokens."""
    given = inspect.signature(varlen_attn).bind(*arguments, **options)
    given.apply_defaults()
    query, key, value, query_ends, key_ends, most_queries, most_keys = given.args
    assert query.dtype == key.dtype == value.dtype and query_ends.dtype == key_ends.dtype == torch.int32
    assert all(states.stride(-1) == 1 for states in (query, key, value))
    assert (query_ends.diff().max(), key_ends.diff().max()) == (most_queries, most_keys)
    assert query_ends.diff().min() > 0 and given.kwargs.get("enable_gqa", True)
    assert query_ends[[0, -1]].tolist() == [0, len(query)] and key_ends[[0, -1]].tolist() == [0, len(key)]
    of_query, of_key = (torch.repeat_interleave(ends.diff()) for ends in (query_ends, key_ends))
    ahead = (torch.arange(len(key)) - key_ends[of_key + 1]) - (
        torch.arange(len(query)) - query_ends[of_query + 1]
    )[:, None]
    left, right = (side if side >= 0 else len(key) for side in given.kwargs["window_size"])
    seen = (of_query[:, None] == of_key) & (ahead >= -left) & (ahead <= right)
    key, value = (states.repeat_interleave(query.shape[1] // key.shape[1], 1) for states in (key, value))
    scores = torch.einsum("qhw,khw->hqk", query, key) * given.kwargs["scale"]
    return torch.einsum("hqk,khw->qhw", scores.masked_fill(~seen, -torch.inf).softmax(-1), value)


def counted(kernel, calls):
    return lambda *arguments, **options: (calls.append(1), kernel(*arguments, **options))[1]


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
@pytest.mark.parametrize("checkpointing", [False, True])
@pytest.mark.parametrize("few", [0, 1024], ids=["skipping", "whole"])
def test_one_call_a_layer_equals_the_loop(few, checkpointing, device, tiny_model, monkeypatch):
    """On a GPU this is the real kernel in bfloat16, against the loop in float32."""
    monkeypatch.setitem(head.LOGITS_PER_CHUNK, device, 320 * 17)
    folder, calls, on_gpu = tiny_model(**GROUPED), [], device == "cuda"
    if on_gpu and torch.cuda.get_device_capability() < (8, 0):
        pytest.skip("FlashAttention needs an Ampere or later card")
    exact = load(folder).to(device)
    policy = load(folder, checkpointing=checkpointing, dtype=torch.bfloat16 if on_gpu else torch.float32)
    for count in (3, 12):
        expected = exact(ragged(count, count), ScoreRequest(0.7, True))
        with monkeypatch.context() as patch:
            patch.setattr(prefix_tree, "FEW_POSITIONS", few)
            patch.setattr(spans, "varlen_attn", counted(varlen_attn if on_gpu else stand_in, calls))
            if not on_gpu:
                patch.setattr(spans, "_has_flash_kernel", lambda *_: True)
            found = policy.to(device)(ragged(count, count), ScoreRequest(0.7, True))
            assert len(calls) == 2
            slopes = gradients(policy, found)
        calls.clear()
        assert relative_error([found], [expected]) < (0.02 if on_gpu else 1e-5)
        assert relative_error(slopes, gradients(exact, expected)) < (0.1 if on_gpu else 1e-4)


@pytest.mark.gpu
@pytest.mark.parametrize(("heads", "key_heads", "width"), [(16, 2, 128), (9, 3, 64), (4, 4, 32)])
@pytest.mark.parametrize("read", [1, 40])
def test_the_kernel_equals_the_loop_on_the_same_numbers(read, heads, key_heads, width, monkeypatch):
    if torch.cuda.get_device_capability() < (8, 0):
        pytest.skip("FlashAttention needs an Ampere or later card")
    monkeypatch.setattr(prefix_tree, "FEW_POSITIONS", 0)
    sequences = [np.repeat(pair.inputs, 9) for pair in ragged(1, 30)]
    tree = PrefixTree(sequences, torch.device("cuda"), [min(read, len(ids)) for ids in sequences])
    torch.manual_seed(0)
    for part in (tree.spans, tree.read_spans):
        shapes = [(len(part.rows), heads), (len(tree.ids), key_heads), (len(tree.ids), key_heads)]
        rounded = [torch.randn(*shape, width, device="cuda").bfloat16().requires_grad_() for shape in shapes]
        exact = [states.detach().float().requires_grad_() for states in rounded]
        assert spans._has_flash_kernel(*rounded) and not spans._has_flash_kernel(*exact)
        found, expected = part.attend(*rounded, 0.1), part.attend(*exact, 0.1)
        slope = torch.randn_like(found)
        ours = (found, *torch.autograd.grad(found, rounded, slope))
        theirs = (expected, *torch.autograd.grad(expected, exact, slope.float()))
        assert all(relative_error([a], [b]) < 0.02 for a, b in zip(ours, theirs, strict=True))


@pytest.mark.parametrize("count", [3, 60])
def test_torch_takes_the_call_and_its_backward_pass(count, monkeypatch):
    """On meta tensors, with the dtypes that autocast leaves."""
    monkeypatch.setattr(spans, "_has_flash_kernel", lambda *_: True)
    tree = PrefixTree([pair.inputs for pair in ragged(0, count)], torch.device("meta"))
    states = [
        torch.empty(len(tree.ids), heads, 128, device="meta", dtype=dtype, requires_grad=True)
        for heads, dtype in ((16, torch.float32), (2, torch.float32), (2, torch.bfloat16))
    ]
    with torch.profiler.profile() as profile:
        output = tree.spans.attend(*states, 0.1)
        output.sum().backward()
    assert (output.shape, output.dtype) == (states[0].shape, torch.bfloat16)
    assert all(part.grad.shape == part.shape for part in states)
    names = [event.name for event in profile.events() if event.name.startswith("torch_attn::")]
    assert len(Counter(names)) == 2 and max(Counter(names).values()) <= 2


def test_a_shared_keys_gradient_is_summed_in_float32():
    sequences = [np.array([0, n], np.int32) for n in range(1, 600)]
    tree = PrefixTree(sequences, torch.device("cpu"))
    query, key, value = (torch.zeros(600, 1, 8, dtype=torch.bfloat16, requires_grad=True) for _ in range(3))
    tree.spans.attend(query, key, value, None).sum().backward()
    assert float(value.grad[0, 0, 0]) == pytest.approx(1 + 599 / 2, rel=0.01)
