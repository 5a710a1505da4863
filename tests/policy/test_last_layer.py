"""The last layer leaves out the positions that nothing reads, and no number changes."""

import numpy as np
import pytest
import torch
from ragged_turns import DEVICES, conversation, gradients, load, ragged
from support import relative_error

from craft.policy import families, prefix_tree
from craft.policy.head import ScoreRequest
from craft.policy.model import Pair


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("options", [{}, {"rank": 4, "checkpointing": True}], ids=str)
@pytest.mark.parametrize("family", families._ARCHITECTURES)
def test_skipping_equals_the_plain_path(family, options, device, tiny_model, monkeypatch):
    monkeypatch.setattr(prefix_tree, "FEW_POSITIONS", 0)
    folder = tiny_model(family)
    shared, plain = load(folder, **options).to(device), load(folder, False, **options).to(device)
    # All forward passes come first, so a repeated layer must find its own positions again.
    first, second, *others = conversation()
    across = Pair(first.prompt, others[0].prompt[len(first.prompt) :])
    batches = [ragged(0, 6), [first, second, second, *others, *conversation(1)], [across, second, *others]]
    found, expected = (
        torch.cat([policy(pairs, ScoreRequest(0.7, True)) for pairs in batches], dim=1)
        for policy in (shared, plain)
    )
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)
    for ours, theirs in zip(gradients(shared, found), gradients(plain, expected), strict=True):
        assert relative_error([ours], [theirs]) < 1e-4


@pytest.mark.parametrize(("prompt", "computed"), [(1100, 5), (100, 104)])
def test_a_long_prompt_stops_short_of_the_last_mlp(prompt, computed, tiny_model):
    policy, lengths = load(tiny_model()), []
    for layer in policy.model.model.layers:
        layer.mlp.up_proj.register_forward_pre_hook(lambda _, args: lengths.append(args[0].shape[1]))
    policy([Pair(np.ones(prompt, np.int32), np.ones(5, np.int32))], ScoreRequest(1.0))
    assert lengths == [prompt + 4, computed]
