"""Pillar 2."""

import random

import pytest

from craft.methods.controller import Controller
from craft.objectives.controller import recentre


@pytest.mark.parametrize("name", ["craft", "adaptive_cringe"])
def test_the_default_law_is_algorithm_2_bit_for_bit(build, name):
    law, rng = build(name).control_law, random.Random(0)
    ours, paper = law.initial_ema, 0.5
    for step in range(1, 200):
        rho = rng.random()
        ours = law.update(ours, rho, step)
        if step > 10:
            paper = 0.95 * paper + (1 - 0.95) * rho
        span = 0.02 - 0.005
        assert law.coefficients(ours) == (0.005 + span * paper, 0.005 + span * (1 - paper))


@pytest.mark.parametrize("rho", [0.0, 0.2, 0.9, 1.0])
def test_the_average_reaches_its_fixed_point_geometrically(rho):
    law = Controller(warmup_steps=0, mu_min=0.1, mu_max=0.3)
    ema = law.initial_ema
    for step in range(1, 600):
        ema = law.update(ema, rho, step)
        assert ema - rho == pytest.approx(0.95**step * (0.5 - rho), abs=1e-12)
    assert law.coefficients(ema) == pytest.approx((0.005 + 0.015 * rho, 0.3 - 0.2 * rho))


def test_the_map_is_the_identity_at_one_half():
    rng = random.Random(0)
    assert all(recentre(x, 0.5) == x for x in [0.0, 0.5, 1.0, *(rng.random() ** 3 for _ in range(10_000))])


@pytest.mark.parametrize("target", [0.01, 0.3, 0.77])
def test_any_target_starts_at_mid_range(target):
    law = Controller(rho_target=target)
    assert law.coefficients(law.initial_ema) == pytest.approx((0.0125, 0.0125))
    points = [0, target / 2, target, (target + 1) / 2, 1]
    assert [recentre(x, target) for x in points] == pytest.approx([0, 0.25, 0.5, 0.75, 1])
