"""Where the paper's text and its equations differ.

`pytest -s` prints the figures in docs/explanation/methods.md.
"""

import pytest
import torch

from craft.methods import Coefficients, ScoredGroup, Tokens
from craft.methods.controller import Controller
from craft.methods.craft import Craft
from craft.objectives.advantage import group_advantages
from craft.objectives.cti import sibling_cti
from craft.objectives.distillation import gated_distillation

SIZE = 8


@pytest.fixture(scope="module", params=[0.3, 1.0])
def simulated(request):
    """2,000 groups with coin-flip rewards, less the all-equal ones. Each is one position of one big group."""
    generator = torch.Generator().manual_seed(0)
    rewards = torch.randint(2, (2000, SIZE), generator=generator).double()
    advantage = torch.stack(
        [group_advantages(r, torch.arange(SIZE), "turns") for r in rewards if r.std() > 0]
    )
    episode, offset = torch.cartesian_prod(torch.arange(SIZE), torch.arange(len(advantage))).T
    gap = request.param * torch.randn(len(episode), generator=generator, dtype=torch.float64)
    print(f"\ngap sd {request.param}")
    return ScoredGroup(episode, 0 * offset, offset, advantage.T.flatten(), 0 * gap, gap)


def test_even_weights_give_a_multiple_of_minus_the_advantage(simulated):
    cti, _ = sibling_cti(simulated.old, simulated.advantage, simulated.episode, simulated.offset, 1.0)
    torch.testing.assert_close(cti, -simulated.advantage * SIZE / (SIZE - 1))


def test_the_printed_equation_opposes_the_advantage_and_the_quadrant_table(simulated):
    paper, flipped = Craft(), Craft(craft={"orientation": "advantage"})
    credit, good = paper.credit(simulated), simulated.advantage > 0
    assert paper.credit_metrics(credit, simulated.advantage)["credit/sign_agreement"] == 0
    assert (
        flipped.credit_metrics(flipped.credit(simulated), simulated.advantage)["credit/sign_agreement"] == 1
    )
    preferred, other = (float(credit[good & ((simulated.teacher > 0) == x)].mean()) for x in (True, False))
    print(f"  mean credit on good episodes: {preferred:.2f} where gap > 0, {other:.2f} where gap < 0")
    assert preferred < -0.85
    assert preferred == pytest.approx(other, abs=0.01)


def test_pillars_1_and_3_nearly_cancel_and_leave_no_anchor(simulated):
    method = Craft()
    credit, (lam, mu) = method.credit(simulated), method.control_law.coefficients(0.5)
    logp = simulated.old.clone().requires_grad_()

    def gradient(ref):
        tokens = Tokens(logp, simulated.old, simulated.old, simulated.advantage, ref, credit=credit)
        terms = method.terms(tokens, Coefficients(1, lam, mu))
        return torch.autograd.grad(
            (lam * terms["loss/cti"].values + mu * terms["loss/kl"].values).sum(), logp
        )[0]

    assert credit.count_nonzero() == len(credit)
    assert torch.equal(gradient(simulated.old - 1), gradient(simulated.old + 1))
    left = float(gradient(simulated.old).abs().mean()) / mu
    print(f"  left of Pillar 3's gradient after Pillar 1's: {left:.1%}")
    assert 0.02 < left < 0.12


def test_the_pareto_sum_is_convex_with_its_minimum_at_one_half():
    rho = torch.linspace(0, 1, 101, dtype=torch.float64)
    lam, mu = torch.tensor([Controller().coefficients(x) for x in rho.tolist()], dtype=torch.float64).T
    total = lam * rho + mu * (1 - rho)
    assert (total.diff(n=2) > 0).all()
    assert total.argmin() == 50


def test_sharp_credit_is_the_sharp_gate_only_where_the_gap_is_positive(make_group):
    group = make_group([[(1.0, [0.3, -0.3])]])
    credit = Craft(craft={"beta_pos": 1e6, "beta_neg": 1e6}).credit(group)
    gate = gated_distillation(group.old, group.teacher, 1e6) / (group.teacher - group.old)
    assert credit.tolist() == [1, -1]
    assert gate.tolist() == [1, 0]
