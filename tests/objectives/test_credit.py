"""Pillar 1."""

import math
import random

import pytest
import torch

from craft.methods.craft import Craft
from craft.objectives.cti import sibling_cti


def plain_credit(episodes, settings):
    tables = []
    for turns in episodes:
        table = {}
        for number, (advantage, gaps) in enumerate(turns):
            for offset, gap in enumerate(gaps):
                table[len(table) if settings.alignment == "episode" else (number, offset)] = advantage, gap
        tables.append(table)
    for own in tables:
        for place, (advantage, gap) in own.items():
            pool = [t[place] for t in tables if t is not own and place in t and math.isfinite(t[place][1])]
            if len(pool) + 1 >= settings.min_group_size:
                weights = [math.exp(g / settings.temperature) for _, g in pool]
                cti = sum(w * a for w, (a, _) in zip(weights, pool, strict=True)) / sum(weights) - advantage
                cti *= 1 if settings.orientation == "paper" else -1
            else:
                cti = advantage * gap if settings.fallback != "zero" and math.isfinite(gap) else 0
            if cti > 0:
                yield 2 / (1 + math.exp(-settings.beta_pos * cti)) - 1
            else:
                yield -(2 / (1 + math.exp(-settings.beta_neg * abs(cti))) - 1)


def ragged(rng):
    def gap():
        return rng.choice([math.nan, math.inf, -math.inf]) if rng.random() < 0.1 else rng.gauss(0, 1)

    return [
        [(rng.gauss(0, 1), [gap() for _ in range(rng.randint(0, 5))]) for _ in range(rng.randint(0, 4))]
        for _ in range(rng.randint(1, 8))
    ]


def test_credit_equals_a_plain_loop_on_ragged_groups(make_group):
    rng = random.Random(0)
    options = {
        "alignment": ["episode", "turn"],
        "orientation": ["paper", "advantage"],
        "fallback": ["advantage_gap", "zero"],
        "min_group_size": [2, 2, 3, 5, 999],
        "temperature": [0.5, 1, 2],
        "beta_pos": [1, 5],
        "beta_neg": [2, 5],
    }
    for _ in range(300):
        method = Craft(craft={key: rng.choice(values) for key, values in options.items()})
        episodes = ragged(rng)
        expected = list(plain_credit(episodes, method.craft))
        assert method.credit(make_group(episodes)).tolist() == pytest.approx(expected, abs=1e-12)


def test_a_worked_example(make_group):
    group = make_group([[(1.0, [0.0, 0.4])], [(-1.0, [math.log(3)])], [(0.0, [0.0])]])
    cti = [-0.75 - 1, 1 * 0.4, 0.5 + 1, 0.25 - 0.75]
    credit = Craft(craft={"beta_pos": 2, "beta_neg": 2}).credit(group)
    assert credit.tolist() == pytest.approx([math.tanh(x) for x in cti])


@pytest.mark.parametrize("temperature", [5e-324, 1e-6, 1e9])
def test_credit_is_bounded_at_extreme_settings(make_group, temperature):
    rng = random.Random(1)
    method = Craft(craft={"temperature": temperature, "beta_pos": 1e6, "beta_neg": 1e6})
    credit = torch.cat([method.credit(make_group(ragged(rng), torch.float32)) for _ in range(30)])
    assert credit.dtype == torch.float32
    assert credit.abs().max() == 1


def test_a_cold_softmax_picks_the_best_sibling_other_than_oneself():
    gap, advantage = torch.tensor([[9.0, 0.5, -3.0], [1.0, 2.0, 4.0]])
    cti, _ = sibling_cti(gap, advantage, torch.arange(3), torch.zeros(3).long(), 1e-6)
    assert cti.tolist() == [2 - 1, 1 - 2, 1 - 4]


def test_siblings_with_one_advantage_give_exactly_zero(make_group):
    """As when only the failures are still playing. Rounding error would switch Pillar 3 on."""
    rng = random.Random(2)
    failures = [[(-0.3537, [rng.gauss(0, 1) for _ in range(200)])] for _ in range(7)]
    credit = Craft().credit(make_group([*failures, [(2.47, [0.1])]]))
    assert credit.count_nonzero() == 8


def sibling_estimates(size, trials):
    """Three tokens with known values, so the teacher's expected advantage is known."""
    student, teacher, value = torch.tensor([[0.5, 0.3, 0.2], [0.2, 0.3, 0.5], [-1, 0, 1]]).double()
    drawn = torch.multinomial(student, size * trials, True, generator=torch.Generator().manual_seed(size))
    episode, position = torch.arange(size).repeat_interleave(trials), torch.arange(trials).repeat(size)
    cti, _ = sibling_cti((teacher / student).log()[drawn], value[drawn], episode, position, 1.0)
    return (cti + value[drawn])[:trials], float(teacher @ value), float((teacher / student).max())


def test_the_estimator_is_consistent():
    errors = []
    for size in (4, 16, 64, 256):
        estimates, truth, _ = sibling_estimates(size, trials=50)
        errors.append(float((estimates - truth).square().mean().sqrt()))
    assert errors == sorted(errors, reverse=True)
    # Ignoring the teacher would leave an error of 0.6.
    assert errors[-1] < 0.07


def test_the_variance_is_within_its_bound_and_falls_with_the_group_size():
    variances = {}
    for size in (2, 8, 32):
        estimates, _, ratio_cap = sibling_estimates(size, trials=2000)
        variances[size] = float(estimates.var())
        assert variances[size] <= 1**2 * ratio_cap**2 / (size - 1)
    assert variances[8] / variances[32] == pytest.approx(31 / 7, rel=0.3)


def test_credit_metrics():
    credit, advantage = torch.tensor([[0.5, -0.5, 0.05, 0.0, 0.75], [1, 1, 1, 1, 0]])
    assert Craft().credit_metrics(credit, advantage) == pytest.approx(
        {"credit/rho": 0.6, "credit/sign_agreement": 2 / 3, "credit/mean": 0.16, "credit/magnitude": 0.36}
    )
    assert "credit/sign_agreement" not in Craft().credit_metrics(0 * credit, advantage)
    assert Craft().credit_metrics(credit[:0], advantage[:0])["credit/rho"] == 0
