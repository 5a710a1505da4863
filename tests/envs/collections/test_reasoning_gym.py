import random

import pytest
from support import metrics

from craft.errors import CraftError

pytestmark = pytest.mark.extras
SUMS = ["env=reasoning_gym", "env.id=chain_sum", "+env.options={max_terms:2,max_digits:1}"]


@pytest.fixture(autouse=True)
def installed():
    pytest.importorskip("reasoning_gym")


def outcome(env, task, reply):
    game, action = env.play(task), env.parse(reply)
    next(game)
    last = game.send(action.text)
    return action.valid, last.reward, last.success


def test_no_question_comes_twice_and_only_the_right_answer_succeeds(environment):
    env = environment(*SUMS, "env.train_tasks=500", "env.test_tasks=50")
    tasks = env.tasks("train") + env.tasks("test")
    assert 100 < len({task.text for task in tasks}) == len(tasks) <= 200
    for task in tasks:
        left, sign, right = task.text.split()[-4:-1]
        total = int(left) + int(sign + right)
        assert outcome(env, task, f"So <answer>{total}</answer>") == (True, 1, True)
        assert outcome(env, task, "<answer>99</answer>")[2] is False
        assert outcome(env, task, str(total)) == (False, 0, False)
    assert outcome(environment(*SUMS, "env.answer_tag=null"), task, f" {total}\n") == (True, 1, True)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("env.id=sums", "none of reasoning-gym's.*chain_sum"),
        ("env.id=ransom_note", "Set PYTHONHASHSEED"),
        ("+env.options.digits=2", "digits.*takes min_terms"),
        ("env.test_tasks=4000", "Lower env.test_tasks"),
    ],
)
def test_bad_settings(environment, monkeypatch, override, message):
    monkeypatch.delenv("PYTHONHASHSEED", raising=False)
    with pytest.raises(CraftError, match=message):
        environment(*SUMS, override).tasks("train")


@pytest.mark.parametrize(
    ("name", "evaluates"), [("countdown", True), ("n_queens", True), ("chain_sum", False)]
)
def test_a_scorer_that_runs_the_reply_is_announced(environment, monkeypatch, name, evaluates):
    said = []
    monkeypatch.setattr("craft.envs.reasoning_gym.log.warning", lambda *parts: said.append(parts))
    environment("env=reasoning_gym", f"env.id={name}")
    assert bool(said) == evaluates


def test_it_trains_and_resumes(resumes_exactly):
    assert metrics(resumes_exactly(*SUMS))[2]["rollout/episodes"] == 6


def mixture(*parts):
    return "env=reasoning_gym", "env.id=composite", f"+env.options.datasets=[{','.join(parts)}]"


def test_a_mixture_keeps_its_weights_options_and_scorers(environment):
    """There are only 200 such sums, so dropping the repeats would leave them a third of the tasks."""
    parts = "{name:chain_sum,weight:3,config:{max_terms:2,max_digits:1}}", "{name:leg_counting}"
    env = environment(*mixture(*parts), "env.train_tasks=1000", "env.test_tasks=40")
    train, test = env.tasks("train"), env.tasks("test")
    sums = [task for task in train if task.kind == "chain_sum"]
    assert len({task.id for task in train}) == 1000 and len(sums) == pytest.approx(750, abs=40)
    assert {task.kind for task in test} == {"chain_sum", "leg_counting"}
    assert not {task.text for task in train} & {task.text for task in test}
    # So that rollout.holdout puts a question and its repeats on one side.
    assert len({task.template or task.id for task in sums}) == len({task.text for task in sums})
    for task in sums:
        left, sign, right = task.text.split()[-4:-1]
        assert outcome(env, task, f"<answer>{int(left) + int(sign + right)}</answer>") == (True, 1, True)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([], "at least one dataset"),
        (["chain_sum"], r"env\.options\.datasets\.0"),
        (["{name:chain_sum}", "{name:sums}"], r"datasets\.1\.name=sums is none"),
        (["{name:chain_sum}", "{name:chain_sum}"], "Duplicate"),
        (["{name:chain_sum,weight:0}"], r"datasets\.0\.weight"),
        (["{name:chain_sum,wait:2}"], "wait is not a known key"),
        (["{name:chain_sum,config:{digits:2}}"], r"datasets\.0\.config: .*takes min_terms"),
        (["{name:chain_sum,config:{seed:2}}"], r"Remove env\.options\.datasets\.0\.config\.seed"),
        (["{name:ransom_note}"], "Set PYTHONHASHSEED"),
    ],
)
def test_bad_mixtures(environment, monkeypatch, parts, message):
    monkeypatch.delenv("PYTHONHASHSEED", raising=False)
    with pytest.raises(CraftError, match=message):
        environment(*mixture(*parts))


def test_a_scorer_that_runs_the_reply_is_announced_in_a_mixture(environment, monkeypatch):
    said = []
    monkeypatch.setattr("craft.envs.reasoning_gym.log.warning", lambda _, name: said.append(name))
    environment(*mixture("{name:chain_sum}", "{name:countdown}"))
    assert said == ["countdown"]


def test_a_generator_that_draws_from_the_global_state_gives_the_same_questions(environment):
    questions = []
    for seed in (1, 2):
        random.seed(seed)
        env = environment("env=reasoning_gym", "env.id=list_functions", "env.test_tasks=60")
        questions.append([task.text for task in env.tasks("test")])
        assert random.getstate() == random.Random(seed).getstate()
    assert questions[0] == questions[1]
