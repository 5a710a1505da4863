"""Turns with every kind of shared prefix, and policies to score them."""

import numpy as np
import pytest
import torch

from craft.config.settings import ModelSettings
from craft.policy.loading import load_policy
from craft.policy.model import Pair
from craft.policy.source import ModelSource

DEVICES = ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)]


def ragged(seed, count=12):
    """Prompts that branch off one another anywhere, with repeats, and one that is a prefix of another."""
    rng = np.random.default_rng(seed)

    def draw(longest):
        return rng.integers(0, 320, rng.integers(1, longest), dtype=np.int32)

    pairs = [Pair(draw(60), draw(12))]
    for _ in range(count):
        parent = pairs[rng.integers(len(pairs))]
        prompt = np.concatenate([parent.inputs[: rng.integers(len(parent.inputs) + 1)], draw(30)])
        pairs.append(Pair(parent.prompt if rng.random() < 0.3 else prompt, draw(12)))
    return [*pairs, pairs[3], Pair(pairs[0].prompt[:1], pairs[0].prompt[:1])]


def load(folder, share=True, checkpointing=False, rank=0, dtype=torch.float32):
    settings = ModelSettings(
        path="",
        chat_options={},
        activation_checkpointing=checkpointing,
        share_prefixes=share,
        lora={"rank": rank, "alpha": 8, "targets": "all-linear"},
    )
    policy = load_policy(ModelSource.open(str(folder)), settings, dtype)
    torch.manual_seed(0)
    for name, parameter in policy.named_parameters():
        if "lora_B" in name:
            torch.nn.init.normal_(parameter, std=0.05)
    return policy


def gradients(module, values):
    weights = torch.randn(values.shape, generator=torch.Generator().manual_seed(0)).to(values)
    return torch.autograd.grad((values * weights).sum(), [p for p in module.parameters() if p.requires_grad])


def conversation(seed=0, turns=4):
    """Each turn's prompt is the last turn's, its reply, and more."""
    rng = np.random.default_rng(seed)
    ends = rng.integers(2, 15, 2 * turns).cumsum()
    ids = np.concatenate([np.arange(2), rng.integers(0, 320, ends[-1])]).astype(np.int32)
    return [Pair(ids[:start], ids[start:end]) for start, end in ends.reshape(-1, 2)]
