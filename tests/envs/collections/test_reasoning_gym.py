import pytest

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
    resumes_exactly(*SUMS)
