"""The generated games, and the shipped model that plays them."""

import random

import pytest
import torch
from support import metrics, run
from torch import nn
from transformers import AutoModelForCausalLM

from craft.config import compose
from craft.demo.lessons import lessons
from craft.demo.muon import Muon
from craft.demo.warm_start import warm_start
from craft.envs.alfworld.household import Household
from craft.envs.alfworld.household.expert import Expert
from craft.envs.alfworld.household.games import HOME
from craft.rollout.skills import Skills


def test_the_expert_wins_every_game_with_commands_that_are_on_offer():
    env, rng = Household(test_games=120), random.Random(0)
    for task in env.tasks("test"):
        play, expert = env.play(task), Expert(task.data)
        observation = next(play)
        for _ in range(12):
            command = rng.choice(expert.choices(None))
            assert command in observation.actions
            observation = play.send(command)
            expert.observe(command, observation.text)
            if observation.done:
                break
        assert observation.success and observation.reward == 10


def test_no_test_game_is_trained_on_or_cloned():
    env = Household(train_games=3000)
    cloned = {lesson.task.data for lesson in lessons(200, 7, "", random.Random(0))}
    train, test = ({task.data for task in env.tasks(split)} for split in ("train", "test"))
    assert len(test) == 400 and len(cloned) > 150
    assert not test & (train | cloned)


def test_the_skills_describe_the_house():
    skills = Skills(compose([]).skills.path, "matched", 0)
    for task in Household(test_games=4).tasks("test"):
        assert skills.for_task(task).text.endswith(HOME.skill(task.kind))


def test_the_teacher_knows_more_and_siblings_differ(tmp_path):
    run(tmp_path, "experiment=smoke", "steps=1", "evaluation.max_tasks=48", "evaluation.with_skills=true")
    before, first = metrics(tmp_path).values()
    assert 0.1 < before["val/success"] < before["val_with_skills/success"] - 0.3
    assert 0 < first["train/success"] < 1 and first["credit/rho"] > 0 and first["update/count"] > 1


def test_the_warm_start_writes_a_model_and_repeats_itself(tmp_path):
    for name in "ab":
        warm_start(tmp_path / name, games=20, updates=2)
    first, second = ((tmp_path / name / "model.safetensors").read_bytes() for name in "ab")
    assert first == second
    assert AutoModelForCausalLM.from_pretrained(tmp_path / "a").lm_head.weight.isfinite().all()


@pytest.mark.parametrize("shape", [(6, 10), (10, 6)])
def test_muon_steps_along_the_gradient_with_its_singular_values_near_one(shape):
    torch.manual_seed(0)
    gradient, layers = torch.randn(shape), nn.ModuleDict({"layers": nn.Sequential(nn.Linear(*shape[::-1]))})
    matrix, bias = layers.parameters()
    matrix.data.zero_()
    matrix.grad, bias.grad = gradient.clone(), torch.ones_like(bias)
    Muon(100).on_before_optimizer_step(None, nn.Sequential(layers), torch.optim.AdamW(layers.parameters()))

    left, _, right = torch.linalg.svd(gradient, full_matrices=False)
    step = -left.T @ matrix.detach() @ right.T / (0.2 * 4e-3 / 50 * 10**0.5)
    torch.testing.assert_close(step, torch.eye(6), rtol=0.35, atol=1e-4)
    assert matrix.grad is None and bias.grad is not None


@pytest.mark.slow
def test_the_demo_learns(tmp_path):
    module = run(tmp_path, "evaluation.every=0", "evaluation.with_skills=false")
    before, after = (figures["val/success"] for figures in module.state.evaluations.values())
    assert after > before + 0.2
