import random
from contextlib import suppress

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


def programs(file):
    """Each makes the file if it is run."""
    opens = f"open({str(file)!r}, 'w').close()"
    return [opens, f"[{opens}]", f"sin({opens!r})", f"1 + ({opens} or 1)", f"{opens}\\\n \n"]


def test_no_generator_runs_a_reply(environment, monkeypatch, tmp_path):
    from reasoning_gym.factory import DATASETS

    monkeypatch.setenv("PYTHONHASHSEED", "0")
    ran_unguarded = set()
    for name in sorted(DATASETS.keys() - {"composite"}):
        env = environment("env=reasoning_gym", f"env.id={name}", "env.train_tasks=1", "env.test_tasks=1")
        (task,), file = env.tasks("test"), tmp_path / name
        for program in programs(file):
            with suppress(ValueError, TypeError):  # A few scorers raise on nonsense.
                outcome(env, task, f"<answer>{program}</answer>")
        assert not file.exists(), name
        with suppress(ValueError, TypeError):
            env._sets["test"].score_answer(programs(file)[0], task.data)
        ran_unguarded |= {name} if file.exists() else set()
    assert {"countdown", "n_queens", "simple_integration", "spiral_matrix"} <= ran_unguarded


@pytest.mark.parametrize(
    "name",
    ["countdown", "puzzle24", "simple_integration", "intermediate_integration", "polynomial_multiplication"],
)
def test_arithmetic_is_scored_as_the_package_scores_it(environment, monkeypatch, name):
    monkeypatch.setenv("PYTHONHASHSEED", "0")
    env = environment("env=reasoning_gym", f"env.id={name}", "env.test_tasks=20")
    for task in env.tasks("test"):
        for answer in (f"({task.data['answer']})", "1 + 2"):
            expected = env._sets["test"].score_answer(answer, task.data)
            assert outcome(env, task, f"<answer>{answer}</answer>")[1] == expected
    for endless in ("9**9**9**9", "exp(9**9)"):
        assert outcome(env, task, f"<answer>{endless}</answer>")[1] <= 0.01


def test_a_board_and_a_literal_keep_their_credit(environment):
    env = environment("env=reasoning_gym", "env.id=n_queens", "env.test_tasks=1")
    (task,) = env.tasks("test")
    board = task.data["metadata"]["valid_answers"][-1]
    as_lists = [row.split() for row in board.splitlines()]
    assert [outcome(env, task, f"<answer>{answer}</answer>")[1] for answer in (board, as_lists)] == [1, 0.5]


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


def test_no_reply_runs_in_a_mixture_or_through_gem(environment, tmp_path):
    env = environment(*mixture("{name:chain_sum}", "{name:countdown}"), "env.test_tasks=20")
    program = programs(tmp_path / "ran")[0]
    rewards = {task.kind: outcome(env, task, f"<answer>{program}</answer>")[1] for task in env.tasks("test")}
    assert rewards == {"chain_sum": 0, "countdown": 0.01}
    env = environment("env=gym", "env.id=gem:rg:countdown")
    assert outcome(env, env.tasks("test")[0], f"\\boxed{{{program}}}")[1] == 0.01
    assert not (tmp_path / "ran").exists()


def test_a_generator_that_draws_from_the_global_state_gives_the_same_questions(environment):
    questions = []
    for seed in (1, 2):
        random.seed(seed)
        env = environment("env=reasoning_gym", "env.id=list_functions", "env.test_tasks=60")
        questions.append([task.text for task in env.tasks("test")])
        assert random.getstate() == random.Random(seed).getstate()
    assert questions[0] == questions[1]
