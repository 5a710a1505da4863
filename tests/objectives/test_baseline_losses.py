"""Against losses and gradients that SDAR's own code computed."""

import json
from dataclasses import replace

import pytest
import torch

from craft.methods import Tokens
from craft.objectives.advantage import group_advantages, rlsd_advantages
from craft.objectives.aggregation import token_weights


class Case:
    def __init__(self, recorded, penalty):
        given = {name: torch.tensor(v, dtype=torch.float64) for name, v in recorded["inputs"].items()}
        self.expected, self.mask = recorded["expected"], given["mask"].bool()
        scores = given["episode_reward"] - penalty * (1 - given["valid_action"])
        self.advantage = torch.empty_like(scores)
        for group in given["group"].unique():
            rows = given["group"] == group
            self.advantage[rows] = group_advantages(scores[rows], given["episode"][rows].long(), "turns")
        lengths = self.mask.sum(1)
        self.weights = token_weights(lengths, "token_mean").repeat_interleave(lengths)
        logp, old, teacher, ref = (given[f"{x}logp"][self.mask] for x in ("", "old_", "teacher_", "ref_"))
        advantage = self.advantage.repeat_interleave(lengths)
        self.tokens = Tokens(logp.requires_grad_(), torch.zeros_like(old), old, advantage, ref, teacher)

    def flat(self, padded):
        return torch.tensor(padded, dtype=torch.float64)[self.mask]

    def check(self, values, weights_by_name):
        loss = (self.weights * values).sum()
        (gradient,) = torch.autograd.grad(loss, self.tokens.logp)
        parts = [(weight, self.expected[name]) for name, weight in weights_by_name.items()]
        assert_close(loss, sum(weight * part["loss"] for weight, part in parts))
        assert_close(gradient, sum(weight * self.flat(part["grad"]) for weight, part in parts))


def assert_close(ours, theirs):
    torch.testing.assert_close(ours, torch.as_tensor(theirs, dtype=torch.float64), atol=1e-9, rtol=0)


@pytest.fixture(scope="module")
def cases(real_data):
    recorded = json.loads((real_data / "reference/baseline_losses.json").read_text())
    assert recorded["cases"]
    return [Case(case, recorded["settings"]["invalid_action_penalty"]) for case in recorded["cases"]]


def test_advantages(cases):
    for case in cases:
        assert_close(case.advantage, case.expected["advantage"])
        gap = case.tokens.teacher - case.tokens.old
        assert_close(
            rlsd_advantages(case.tokens.advantage, gap, 0.5, 0.2), case.flat(case.expected["rlsd_advantage"])
        )


@pytest.mark.parametrize(
    ("name", "changes", "term", "recorded"),
    [
        ("grpo", {}, "loss/policy", "policy_gradient"),
        ("grpo", {}, "loss/kl", "kl_k3"),
        ("grpo", {"kl_estimator": "k1"}, "loss/kl", "kl_k1"),
        ("grpo", {"kl_estimator": "k2"}, "loss/kl", "kl_k2"),
        ("sdar", {}, "loss/sdar", "sdar"),
        ("grpo_opsd", {}, "loss/sdar", "opsd"),
        ("skill_sd", {}, "loss/skill_sd", "skill_sd"),
    ],
)
def test_each_term(cases, build, at_step, name, changes, term, recorded):
    method = build(name, **changes)
    for case in cases:
        case.check(method.terms(case.tokens, at_step(method))[term].values, {recorded: 1})


@pytest.mark.parametrize(
    ("name", "weights"),
    [
        ("grpo", {"policy_gradient": 1}),
        ("skill_grpo", {"policy_gradient": 1}),
        ("sdar", {"policy_gradient": 1, "sdar": 0.01}),
        ("grpo_opsd", {"policy_gradient": 1, "opsd": 0.01}),
        ("opsd", {"sdar": 0.01}),
        ("skill_sd", {"policy_gradient": 1, "skill_sd": 0.001}),
    ],
)
def test_whole_loss(cases, build, at_step, name, weights):
    method = build(name)
    for case in cases:
        terms = method.terms(case.tokens, at_step(method)).values()
        case.check(sum(term.weight * term.values for term in terms), weights | {"kl_k3": 0.01})


def test_rlsd_is_grpo_on_the_recorded_token_advantages(cases, build, at_step):
    rlsd, grpo = build("rlsd"), build("grpo")
    for case in cases:
        reweighted = replace(case.tokens, advantage=case.flat(case.expected["rlsd_advantage"]))
        ours = rlsd.terms(case.tokens, at_step(rlsd, step=0))["loss/policy"].values
        assert_close(ours, grpo.terms(reweighted, at_step(grpo))["loss/policy"].values)
