"""oneDNN's products change no log-probability and no gradient."""

import pytest
import torch
from ragged_turns import gradients, load, ragged
from support import relative_error

from craft.policy import head, matmul
from craft.policy.head import ScoreRequest

pytestmark = pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="This PyTorch has no oneDNN")


@pytest.fixture
def calls(monkeypatch):
    multiply, calls = matmul.onednn_product, []
    monkeypatch.setattr(matmul, "INSTRUCTIONS", "AVX512")
    monkeypatch.setattr(matmul, "onednn_product", lambda *both: (calls.append(1), multiply(*both))[1])
    return calls


@pytest.mark.parametrize(
    "options", [{}, {"share": False}, {"rank": 4, "checkpointing": True}, {"dtype": torch.bfloat16}], ids=str
)
def test_a_policy_gives_the_same_numbers(options, calls, tiny_model, monkeypatch):
    monkeypatch.setitem(head.LOGITS_PER_CHUNK, "cpu", 320 * 17)
    plain, pairs = load(tiny_model(), **options), ragged(0, 4)
    expected = plain(pairs, ScoreRequest(0.7, True))
    slopes = gradients(plain, expected)
    assert not calls
    monkeypatch.setattr(matmul, "LARGE_WEIGHT", 1000)
    policy = load(tiny_model(), **options)
    found = policy(pairs, ScoreRequest(0.7, True))
    assert not calls if "dtype" in options else len(calls) >= 2 * 7 + 1
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)
    for ours, theirs in zip(gradients(policy, found), slopes, strict=True):
        assert relative_error([ours], [theirs]) < 1e-4


@pytest.mark.parametrize("shape", [(), (0,), (1,), (2, 32), (65,)], ids=str)
def test_any_batch_shape_works_and_the_output_may_be_changed_in_place(shape, calls):
    torch.manual_seed(0)
    inputs = [torch.randn(size, requires_grad=True) for size in ((*shape, 512), (512, 512))]
    found, expected = (linear(*inputs).mul_(0.1) for linear in (matmul.linear, torch.nn.functional.linear))
    assert bool(calls) == (shape != (0,))
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)
    ours, theirs = (torch.autograd.grad(output.sum(), inputs) for output in (found, expected))
    torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("rows", "with_gradients", "by_onednn"),
    [(1, False, False), (8, False, True), (8, True, False), (65, False, False)],
)
def test_with_avx2_it_takes_only_the_products_of_generation(
    rows, with_gradients, by_onednn, calls, monkeypatch
):
    monkeypatch.setattr(matmul, "INSTRUCTIONS", "AVX2")
    torch.manual_seed(0)
    states, weight = torch.randn(rows, 1, 512), torch.randn(512, 512)
    with torch.set_grad_enabled(with_gradients):
        found = matmul.linear(states, weight)
    assert bool(calls) == by_onednn
    torch.testing.assert_close(found, states @ weight.T, rtol=1e-4, atol=1e-4)
