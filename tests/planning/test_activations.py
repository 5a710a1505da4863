"""The estimate for one micro-batch, against the bytes that PyTorch allocates for it."""

from itertools import accumulate

import numpy as np
import pytest
import torch
from family_table import FAMILIES, make_family

from craft.config import compose, read_settings
from craft.planning.activations import Activations
from craft.planning.shape import Shape
from craft.policy.head import ScoreRequest
from craft.policy.loading import load_policy
from craft.policy.model import Pair
from craft.policy.source import ModelSource
from craft.policy.weights import trained_parameters

QUICK = ("qwen3", "qwen3_moe", "gemma3")
ROWS, LENGTH, REPLY = 4, 192, 32


def peak(work):
    with torch.profiler.profile(profile_memory=True) as profile:
        work()
    events = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    return max(accumulate(event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())))


@pytest.mark.parametrize(
    "family", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in FAMILIES]
)
def test_weights_and_activations_of_each_family(family, tmp_path):
    source = ModelSource.open(str(make_family(tmp_path, family)))
    settings = read_settings(compose(["experiment=smoke"])).model
    policy, shape = load_policy(source, settings, torch.float32), Shape.of(source.config, settings)
    rows = np.random.default_rng(0).integers(256, size=(ROWS, LENGTH + 1), dtype=np.int32)
    pairs = [Pair(row[:-REPLY], row[-REPLY:]) for row in rows]
    estimate = Activations(shape, 4, 4, False, LENGTH, ROWS * LENGTH, ROWS * LENGTH, ROWS * REPLY)

    def update():
        policy(pairs, ScoreRequest(1.0, entropy=True)).sum().backward()

    update()  # The gradients are there from now on, as the estimate counts them apart.
    weights = trained_parameters(policy).values()
    assert shape.parameters == sum(weight.numel() for weight in weights)
    assert shape.updated == pytest.approx(sum(w.numel() for w in weights if w.grad is not None), rel=0.03)
    with torch.no_grad():
        scoring = peak(lambda: policy(pairs, ScoreRequest(1.0)))
    ratios = estimate.forward / scoring, estimate.backward(checkpointed=False) / peak(update)
    assert all(0.75 < ratio < 1.6 for ratio in ratios), ratios
