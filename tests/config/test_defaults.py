"""Settings that are left to `auto` suit the model."""

import pytest
from support import metrics, run

from craft.config import build, compose, read_settings
from craft.methods import Grpo, Method


@pytest.mark.parametrize(
    ("overrides", "rate"),
    [
        ([], 3e-4),
        (["model.path=mine"], 1e-6),
        (["env=alfworld", "model=qwen3b"], 1e-6),
        (["env=prompts", "model.path=mine", "model.lora.rank=16"], 1e-5),
        (["env=prompts", "model.path=mine", "model.adapter=begun"], 1e-5),
        (["model.path=mine", "model.lora.rank=16", "update.lr=1e-6"], 1e-6),
        (["experiment=alfworld_qwen3b"], 1e-6),
    ],
)
def test_the_rate_follows_the_model(overrides, rate):
    assert read_settings(compose(overrides)).update.lr == rate


@pytest.mark.parametrize(
    ("overrides", "weight"),
    [
        (["method=grpo"], 0.001),
        (["method=grpo", "kl_weight=0"], 0),
        (["method=guided", "method.kl_weight=0"], 0),
        (["method=craft", "kl_weight=0"], 0.001),  # Its controller sets a KL weight.
        (["method=craft", "method.craft.mu_min=0", "method.craft.mu_max=0"], 0),
        (["method=grpo", "kl_weight=0", "method.entropy_weight=0.02"], 0.02),
        (["experiment=alfworld_qwen3b", "method=grpo", "kl_weight=0"], 0.001),
    ],
)
def test_the_entropy_bonus_comes_with_a_kl_term(overrides, weight):
    assert build("method", read_settings(compose(overrides)).method, Method).entropy_weight == weight


def test_so_it_does_in_a_method_made_in_python():
    assert (Grpo().entropy_weight, Grpo(kl_weight=0).entropy_weight) == (0.001, 0)


def test_equal_rewards_without_a_kl_term_move_nothing(quick, tmp_path):
    alone = ["rollout.group_size=1", "advantage.over=episodes", "advantage.malformed_penalty=0"]
    run(tmp_path, *quick, *alone, "method=grpo", "kl_weight=0", "steps=1")
    assert metrics(tmp_path)[1]["update/grad_norm"] == 0
