"""Rewards as objects, and the function that decides success."""

from functools import partial

import pytest
from scripted import ids_of, loop_for, prompter_for, tokenizer_with

from craft.config import compose, read_settings
from craft.envs import Prompts
from craft.errors import CraftError
from craft.rollout.loop import Job

HERE = __name__
ROWS = [{"prompt": "Two and two?", "answer": "4"}]


def tidy(completions):
    return [0.5] * len(completions)


def right(completions, answer, worth=2):
    return [worth * (text == wanted) for text, wanted in zip(completions, answer, strict=True)]


class Marker:
    def mark(self, completions, answer):
        return right(completions, answer, 3)

    async def __call__(self, completions, answer, **others):
        return right(completions, answer, 4)


@pytest.fixture(scope="module")
def judged(tiny_model):
    """The episodes of a right and a wrong reply."""
    prompter = prompter_for(tokenizer_with(tiny_model()))

    def judged(**keys):
        env = Prompts(ROWS, ROWS, **keys)
        env.prepare()
        scripts = [[ids_of(prompter.tokenizer, f"{reply}<|im_end|>")] for reply in ("4", "five")]
        return (
            loop_for(env, prompter).run([Job(env.tasks("train")[0], 0, script=s) for s in scripts]).episodes
        )

    return judged


def test_any_callable_is_a_reward_with_a_name_of_its_own(judged):
    rewards = (
        lambda completions: map(len, completions),
        lambda answer: [True for _ in answer],
        partial(right, worth=10),
        Marker().mark,
        Marker(),
    )
    won, lost = judged(reward=rewards)
    figures = {name.removeprefix("reward/"): value for name, value in won.figures.items() if "/" in name}
    assert figures == {"lambda_1": 1, "lambda_2": 1, "right": 10, "mark": 3, "Marker": 4}
    assert (won.reward, lost.reward) == (19, 5)


@pytest.mark.parametrize("reward", [[tidy, right], [f"{HERE}.tidy", f"{HERE}.right"]])
@pytest.mark.parametrize("success", ["right", f"{HERE}.right", right])
def test_the_named_function_decides_success(judged, caplog, reward, success):
    episodes = judged(reward=reward, success=success)
    assert [(e.reward, e.success) for e in episodes] == [(2.5, True), (0.5, False)]
    assert "env.success" not in caplog.text


def test_a_function_that_decides_is_called_once_and_adds_no_reward_unless_it_is_one(judged):
    calls = []

    def short(completions):
        calls.append(completions)
        return [len(text) == 1 for text in completions]

    assert [(e.reward, e.success) for e in judged(reward=tidy, success=short)] == [(0.5, True), (0.5, False)]
    assert [e.reward for e in judged(reward=[tidy, short], success=short)] == [1.5, 0.5]
    assert calls == [["4", "five"]] * 2


def test_where_several_could_decide_the_run_says_which_does(judged, caplog):
    judged(reward=right)
    assert "env.success" not in caplog.text
    assert [episode.success for episode in judged(reward=[tidy, right])] == [False, False]
    (warning,) = (record.getMessage() for record in caplog.records if record.levelname == "WARNING")
    assert "if tidy, the first in env.reward" in warning and "env.success: one of tidy, right" in warning


def test_success_is_among_the_facts_only_where_it_is_named():
    assert Prompts(ROWS, reward="a.b", tools=["c.d"]).facts() == {"reward": "1 x a.b", "tools": "c.d"}
    assert Prompts(ROWS, reward="a.b", success="a.c").facts() == {"reward": "1 x a.b", "success": "a.c"}
    assert read_settings(compose(["env=prompts", "env.success=a.c"])).env["success"] == "a.c"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"success": "rihgt"}, "env.success=rihgt"),
        ({"success": lambda solution: []}, "env.success=.*lambda takes 'solution'"),
        ({"reward": Marker}, "Marker is a class"),
        ({"reward": [right, 3]}, "env.reward"),
        ({"reward_weights": [float("nan")]}, "env.reward_weights"),
        ({"tool_threads": -1}, "env.tool_threads"),
        ({"rewards": right}, "env.rewards"),
    ],
)
def test_bad_arguments_from_python_are_named(keys, message):
    with pytest.raises(CraftError, match=message):
        Prompts(ROWS, ROWS, **{"reward": right} | keys).prepare()
