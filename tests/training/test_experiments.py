"""The paper's grid and its out-of-distribution split."""

import json
import subprocess
import sys

import pytest
from support import ROOT, Spy, metrics, run, spy

from craft.cluster.hardware import Hardware
from craft.config import compose, read_settings
from craft.envs import Environment, Task
from craft.envs.tasks import is_held_out, tasks_for_step
from craft.experiment.parts import build_env, build_method, build_sampler
from craft.methods import Method
from craft.samplers import Sampler
from craft.samplers.choice import choose_sampler

MODELS = {
    "qwen1.7b": ("Qwen/Qwen3-1.7B", "qwen3"),
    "qwen3b": ("Qwen/Qwen2.5-3B-Instruct", "qwen2"),
    "qwen7b": ("Qwen/Qwen2.5-7B-Instruct", "qwen2"),
    "qwen8b": ("Qwen/Qwen3-8B", "qwen3"),
}
# Tasks a step, turns, past turns, prompt tokens, mini-batch, penalty, KL weight, warm-up, evaluation.
BASELINE = {
    "alfworld": (16, 50, 2, 2048, 256, 0.1, 0.01, 0, 5, 0.4),
    "search": (128, 4, 4, 4096, 256, 0.01, 0.001, 0.1, 0, 0),
    "webshop": (16, 15, 2, 4096, 64, 0.1, 0.01, 0, 5, 0.4),
}
SMALL = [
    "trainer=cpu",
    "sampler=transformers",
    "steps=1",
    "rollout.tasks_per_step=1",
    "rollout.group_size=2",
    "rollout.max_turns=2",
    "rollout.max_response_tokens=4",
    "evaluation.before_training=false",
    "evaluation.max_tasks=1",
    "callbacks.report=null",
]


def options(group):
    return sorted(path.stem for path in (ROOT / "configs" / group).glob("*.yaml"))


def offline(env, request):
    if env == "alfworld":
        return [f"env.data_dir={request.getfixturevalue('real_data')}/alfworld/current"]
    return [f"env={env}_toy"]


@pytest.mark.parametrize(
    "choice",
    [
        f"{group}={option}"
        for group in ("experiment", "method", "ablation", "env", "model", "trainer", "logger")
        for option in options(group)
    ],
)
def test_every_option_composes_and_validates(choice):
    needed = {
        "env=gym": ["env.id=gem:game:GuessTheNumber-v0-easy"],
        "env=reasoning_gym": ["env.id=chain_sum"],
        "env=openenv": ["env.url=http://127.0.0.1:9"],
        "env=agent": ["env.train=train.jsonl", "env.agent=operator.add"],
        "env=prompts": ["env.train=train.jsonl", "env.reward=operator.add"],
    }
    settings = read_settings(compose([choice, *needed.get(choice, [])]))
    sampler = choose_sampler(settings.sampler, Hardware.find(settings.trainer, planned_gpus=8))
    assert isinstance(build_method(settings), Method) and isinstance(build_env(settings), Environment)
    assert isinstance(build_sampler(sampler), Sampler)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("env", BASELINE)
def test_each_cell_has_the_papers_settings_and_takes_a_step(env, model, tiny_model, tmp_path, request):
    s = read_settings(compose([f"experiment={env}_{model}"]))
    assert BASELINE[env] == (
        *(s.rollout.tasks_per_step, s.rollout.max_turns, s.prompt.history, s.prompt.max_tokens),
        *(s.update.mini_batch_turns, s.advantage.malformed_penalty, s.method["kl_weight"]),
        *(s.update.warmup_fraction, s.evaluation.every, s.evaluation.temperature),
    )
    assert (s.steps, s.update.lr, s.rollout.group_size, s.rollout.max_response_tokens) == (150, 1e-6, 8, 512)
    name, architecture = MODELS[model]
    assert s.model.path == name

    tiny = f"model.path={tiny_model(architecture)}"
    module = run(tmp_path, f"experiment={env}_{model}", *offline(env, request), tiny, *SMALL)
    row = metrics(tmp_path)[1]
    assert module.policy.model.config.model_type == architecture
    assert row["update/grad_norm"] > 0 and row["val/tasks"] == 1


@pytest.mark.parametrize("env", BASELINE)
def test_the_ood_split_and_random_skills_run_in_each_environment(env, tiny_model, tmp_path, request):
    changes = ["ablation=[ood,random_skills]", f"model.path={tiny_model()}", *SMALL]
    module = run(tmp_path, f"experiment={env}_qwen3b", *offline(env, request), *changes)
    everything, kept = module.experiment.env.tasks("train"), module.experiment.train_tasks
    assert 0 < len(kept) < len(everything)
    assert not {task.template for task in kept} & {task.template for task in set(everything) - set(kept)}
    assert module.experiment.settings.skills.retrieval == "random"


def test_no_held_out_template_is_trained_on(quick, tmp_path):
    last_only = ["evaluation.before_training=false", "evaluation.every=0"]
    run(tmp_path, *quick, *last_only, "ablation=ood", "rollout.holdout=0.45", "rollout.group_size=2", spy())
    trained = {group.task.template for batch in Spy.batches for group in batch.groups}
    assert trained == {"shape 0", "shape 3", "shape 4"}
    row = metrics(tmp_path)[4]
    assert row["val/ood_gap"] == pytest.approx(
        row["val/success_seen"] - row["val/success_held_out"], abs=1e-6
    )


def test_the_split_is_as_released_and_the_same_in_another_process():
    here = [is_held_out(Task("id", "text", template=f"t{n}"), 0.3) for n in range(2000)]
    assert [n for n in range(20) if here[n]] == [3, 4, 8, 9, 11, 12, 13, 18, 19]
    program = (
        "import json; from craft.envs.tasks import Task, is_held_out;"
        "print(json.dumps([is_held_out(Task('x', 'y', template=f't{n}'), 0.3) for n in range(2000)]))"
    )
    assert json.loads(subprocess.check_output([sys.executable, "-c", program])) == here
    assert sum(here) / len(here) == pytest.approx(0.3, abs=0.03)


@pytest.mark.parametrize(("count", "per_step"), [(7, 3), (3, 7), (8, 4), (1, 2)])
def test_every_task_comes_once_before_any_comes_again(count, per_step):
    drawn = [task for step in range(1, 30) for task in tasks_for_step(range(count), step, per_step, seed=0)]
    for start in range(0, len(drawn) - count, count):
        assert sorted(drawn[start : start + count]) == list(range(count))
