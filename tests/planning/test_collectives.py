"""Eight FSDP ranks in bfloat16, on PyTorch's fake process group."""

import pytest
import torch
from support import ROOT
from torch.distributed.tensor import DTensor

from craft.config import compose, read_settings
from craft.policy.loading import load_policy
from craft.policy.source import ModelSource


@pytest.mark.parametrize("backward", [False, True])
def test_weights_that_stay_gathered_are_gathered_once(backward, tiny_model, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from collectives import counted, fake_ranks, passes

    settings = read_settings(compose(["experiment=smoke", "model.activation_checkpointing=true"])).model
    with fake_ranks(8) as mesh:
        policy = load_policy(ModelSource.open(str(tiny_model())), settings, torch.bfloat16, mesh=mesh)
        parts, size = 3, sum(weight.numel() for weight in policy.parameters())  # Two layers, and the rest.
        for keep, gathers in [(True, 1), (False, 4 + 4 * backward), (True, 1)]:
            with counted() as counts:
                passes(policy, 4, keep, backward)
            assert (counts["all_gather"], counts["all_gather bytes"]) == (gathers * parts, gathers * 2 * size)
            assert counts["reduce_scatter bytes"] == backward * 4 * 4 * size
            assert all(isinstance(weight, DTensor) for weight in policy.parameters())
