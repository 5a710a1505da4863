"""The generated games, and the shipped model that plays them."""

import random

import pytest
from support import metrics, run
from transformers import AutoModelForCausalLM

from craft.config import compose
from craft.demo.lessons import lessons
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


@pytest.mark.slow
def test_the_demo_learns(tmp_path):
    module = run(tmp_path, "evaluation.every=0", "evaluation.with_skills=false")
    before, after = (figures["val/success"] for figures in module.evaluations.values())
    assert after > before + 0.2
