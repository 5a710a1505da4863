"""Every method's loss and gradient, against scalar formulas written out here."""

import math
from dataclasses import fields, replace
from types import SimpleNamespace

import pytest
import torch

from craft.methods import Coefficients, Grpo, Tokens
from craft.methods.craft import Craft


def sigmoid(x):
    return 1 / (1 + math.exp(-x))


def clip(x, low, high):
    return min(max(x, low), high)


def surrogate(t, advantage):
    ratio = math.exp(t.logp - t.old)
    loss = -min(ratio * advantage, clip(ratio, 0.8, 1.2) * advantage)
    return min(loss, -3 * advantage) if advantage < 0 else loss


def k3(t):
    return min(math.exp(t.ref - t.logp) - (t.ref - t.logp) - 1, 10)


def base(t, mu=0.01):
    return surrogate(t, t.advantage) + mu * k3(t)


def polarized(t, threshold=0.0, sign=1):
    if abs(t.credit) <= threshold:
        return k3(t)
    return sign * (t.logp - t.ref if t.credit > 0 else t.ref - t.logp)


def craft(t, lam, mu, penalty):
    return surrogate(t, t.advantage) + mu * penalty - lam * t.credit * t.logp


def sdar(t, sharpness):
    return 0.01 * sigmoid(sharpness * (t.teacher - t.detached)) * (t.teacher - t.logp)


def skill_sd(t):
    return 0.001 * math.exp(t.logp - t.old) * (math.exp(t.teacher - t.logp) - 1 + t.logp - t.teacher)


def rlsd(t, mix):
    ratio = clip(math.exp(math.copysign(1, t.advantage) * (t.teacher - t.old)), 0.8, 1.2)
    return surrogate(t, t.advantage * (1 - mix + mix * ratio)) + 0.01 * k3(t)


def cringe(t):
    return -max(t.credit, 0) * t.logp + max(-t.credit, 0) * math.log(1 + math.exp(t.logp - t.rival))


STEP = 40
FORMULAS = {
    "grpo": base,
    "skill_grpo": base,
    "sdar": lambda t: base(t) + sdar(t, 5),
    "grpo_opsd": lambda t: base(t) + sdar(t, 0),
    "opsd": lambda t: 0.01 * k3(t) + sdar(t, 5),
    "skill_sd": lambda t: base(t) + skill_sd(t),
    "rlsd": lambda t: rlsd(t, 0.5 * (1 - STEP / 100)),
    "token_cringe": lambda t: base(t) + 0.01 * cringe(t),
    "adaptive_cringe": lambda t: base(t, 0.0125) + 0.0125 * cringe(t),
    "craft": lambda t: craft(t, 0.0125, 0.0125, polarized(t)),
    "craft +ablation=a1": lambda t: craft(t, 0.01, 0.01, k3(t)),
    "craft +ablation=a2": lambda t: craft(t, 0.0125, 0.0125, k3(t)),
    "craft +ablation=a3": lambda t: craft(t, 0.01, 0.01, polarized(t)),
    "craft +ablation=a7": lambda t: craft(t, 0.0125, 0.0125, polarized(t, sign=-1)),
    "craft method.craft.kl_threshold=0.5": lambda t: craft(t, 0.0125, 0.0125, polarized(t, 0.5)),
}


def per_token(method, tokens, coefficients):
    return sum(term.weight * term.values for term in method.terms(tokens, coefficients).values())


def gradient(values, wrt):
    return torch.autograd.grad(values.sum(), wrt, materialize_grads=True, retain_graph=True)[0]


@pytest.mark.parametrize("choice", FORMULAS)
def test_loss_and_gradients_equal_the_formula(build, at_step, tokens, choice):
    method = build(*choice.split())
    columns = {
        f.name: getattr(tokens, f.name).tolist()
        for f in fields(Tokens)
        if getattr(tokens, f.name) is not None
    }
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def formula(nudged="logp", by=0.0):
        points = (SimpleNamespace(**row | {nudged: row[nudged] + by}, detached=row["logp"]) for row in rows)
        return torch.tensor([FORMULAS[choice](t) - 0.001 * t.entropy for t in points], dtype=torch.float64)

    ours = per_token(method, tokens, at_step(method, STEP))
    torch.testing.assert_close(ours, formula(), atol=1e-12, rtol=0)
    for name in ("logp", "entropy", "rival"):
        slope = (formula(name, 1e-6) - formula(name, -1e-6)) / 2e-6
        torch.testing.assert_close(gradient(ours, getattr(tokens, name)), slope, atol=1e-8, rtol=0)


@pytest.mark.parametrize("others", [True, False])
def test_craft_switched_off_is_sdar_bit_for_bit(build, at_step, make_group, tokens, others):
    off, sdar = (
        build("craft", craft={"enable": False, "phase_aware": others, "polarized_kl": others}),
        build("sdar"),
    )
    assert off.control_law is None
    assert off.credit(make_group([[(1.0, [0.5])]])) is None
    ours, theirs = off.terms(tokens, at_step(off)), sdar.terms(tokens, at_step(sdar))
    assert [(name, t.weight) for name, t in ours.items()] == [(name, t.weight) for name, t in theirs.items()]
    assert all(torch.equal(ours[name].values, theirs[name].values) for name in ours)
    assert torch.equal(*(gradient(per_token(m, tokens, at_step(m)), tokens.logp) for m in (off, sdar)))


def test_without_pillar_3_the_penalty_is_the_base_one_bit_for_bit(tokens):
    plain = Craft(craft={"polarized_kl": False})
    ours, theirs = (m.terms(tokens, Coefficients(1, 0.1, 0.2))["loss/kl"].values for m in (plain, Grpo()))
    assert torch.equal(ours, theirs)


@pytest.mark.parametrize("swap", [False, True])
def test_pillar_3_gradients_and_the_logged_net_weight(tokens, swap):
    terms = Craft(craft={"kl_swap": swap}).terms(tokens, Coefficients(1, lam=0.02, mu=0.005))
    signed, sign = tokens.credit != 0, tokens.credit.sign()
    penalty = gradient(terms["loss/kl"].values, tokens.logp)
    assert torch.equal(penalty[signed], (-sign if swap else sign)[signed])
    push = -(0.005 * penalty + 0.02 * gradient(terms["loss/cti"].values, tokens.logp))
    torch.testing.assert_close(terms["credit/net_weight"].values, push * sign)


def test_diagnostics_are_the_true_k3_and_the_tokens_that_lost_their_gradient(tokens):
    terms = Craft(kl_estimator="k1").terms(tokens, Coefficients(1, 0.01, 0.01))
    log_ratio = tokens.ref - tokens.logp.detach()
    torch.testing.assert_close(terms["policy/kl"].values, (log_ratio.exp() - log_ratio - 1).clamp(max=10))
    clipped = gradient(terms["loss/policy"].values, tokens.logp) == 0
    assert torch.equal(terms["policy/clip_fraction"].values.bool(), clipped)
    assert all((term.weight == 0) != name.startswith("loss/") for name, term in terms.items())


def test_the_importance_weight_scales_only_the_policy_gradient(at_step, tokens):
    weights, method = torch.linspace(0.1, 2, len(tokens.old)).double(), Craft()
    plain = method.terms(tokens, at_step(method))
    for name, term in method.terms(replace(tokens, importance=weights), at_step(method)).items():
        assert torch.equal(term.values, plain[name].values * (weights if name == "loss/policy" else 1))


@pytest.mark.parametrize("step", [100, 150])
def test_rlsd_ends_as_grpo(build, at_step, tokens, step):
    rlsd, grpo = build("rlsd"), build("grpo")
    assert torch.equal(per_token(rlsd, tokens, at_step(rlsd, step)), per_token(grpo, tokens, at_step(grpo)))


@pytest.mark.parametrize("name", [name for name in FORMULAS if " " not in name])
def test_far_apart_log_probabilities_stay_finite_in_float32(build, at_step, name):
    logps, signs = torch.tensor([0.0, -1.0, -200.0]), torch.tensor([-1.0, 0.0, 1.0])
    logp, old, ref, teacher, rival, advantage, credit = torch.cartesian_prod(*[logps] * 5, signs, signs).T
    tokens = Tokens(logp.clone().requires_grad_(), -old, old, advantage, ref, teacher, credit, rival)
    method = build(name)
    loss = per_token(method, tokens, at_step(method))
    assert loss.isfinite().all()
    assert gradient(loss, tokens.logp).isfinite().all()


@pytest.mark.parametrize("name", ["token_cringe", "adaptive_cringe"])
def test_cringe_credit_and_its_metrics(build, at_step, make_group, tokens, name):
    method, group = build(name), make_group([[(1.0, [0.3, -0.2, 0.01, math.nan])]])
    credit = method.credit(group)
    assert credit.tolist() == pytest.approx([*(2 * sigmoid(5 * gap) - 1 for gap in (0.3, -0.2, 0.01)), 0])
    metrics = method.credit_metrics(credit, group.advantage)
    assert metrics["credit/rho"] == metrics[f"baseline/{name}/rho"] == 0.5
    terms = method.terms(tokens, at_step(method))
    assert torch.equal(terms[f"baseline/{name}/loss"].values, terms["loss/cringe"].values)
