"""Which tasks are trained on, and which count as one in an evaluation."""

import json

import pytest
from PIL import Image

from craft.config import compose, read_settings
from craft.envs import Agent, Environment, Prompts, Task
from craft.envs.search import SearchQA
from craft.envs.tasks import read_split
from craft.episode import Episode
from craft.errors import CraftError
from craft.experiment.tasks import read_tasks
from craft.learning.metrics import evaluation_metrics


def reward(completions):
    return [0.0] * len(completions)


class Board:
    def reset(self, **row):
        pass


KINDS = {
    "prompts": lambda train, test: Prompts(train, test, reward=reward),
    "agent": lambda train, test: Agent(lambda row, url, key: 0, train, test),
    "factory": lambda train, test: Prompts(train, test, reward=reward, environment_factory=Board),
}


class Listed(Environment):
    play = None

    def __init__(self, **splits):
        self.splits = splits

    def tasks(self, split):
        return self.splits[split]


def trained(env, *overrides):
    return read_tasks(read_settings(compose(["method=grpo", *overrides])), env).trained


def figures(env, solved, samples=1):
    episodes = [Episode(task, success=solved(task)) for task in read_split(env, "test")] * samples
    return evaluation_metrics(episodes, 0, samples)


@pytest.mark.parametrize("kind", KINDS)
def test_test_rows_are_taken_out_of_training(kind):
    train = [{"prompt": f"Add {n} and 1.", "id": n, "source": "a"} for n in range(6)]
    test = [
        {"prompt": " Add  0\nand 1. ", "id": 70},
        {"prompt": [{"role": "user", "content": "Add 1 and 1."}], "id": 71},
        {"prompt": "Add 2 and 1.", "id": 72, "note": "checked"},
        {"prompt": "Add 9 and 1.", "id": 3},
    ]
    env = KINDS[kind](train, test)
    for overrides in ([], ["evaluation.max_tasks=1"]):
        assert [task.data.columns["id"] for task in trained(env, *overrides)] == [3, 4, 5]
    assert len(trained(env, "rollout.train_on_test=true")) == 6
    assert len(trained(KINDS[kind](train, train))) == 6, "none would be left"


@pytest.mark.parametrize(
    ("kind", "kept"), [("prompts", [4, 5]), ("agent", [0, 1, 2, 4, 5]), ("factory", [0, 1, 2, 4, 5])]
)
def test_a_program_makes_different_games_of_one_prompt(kind, kept):
    train = [{"prompt": "Win." if seed < 4 else "Lose.", "seed": seed} for seed in range(6)]
    env = KINDS[kind](train, [{"prompt": "Win.", "seed": seed} for seed in (3, 9)])
    assert [task.data.columns["seed"] for task in trained(env)] == kept


@pytest.mark.parametrize("kind", ["agent", "factory"])
def test_an_id_alone_may_name_the_game(kind):
    env = KINDS[kind](*([{"prompt": "Win.", "id": n} for n in ids] for ids in ((0, 1, 2), (2, 3))))
    assert [task.data.columns["id"] for task in trained(env)] == [0, 1]
    assert figures(env, lambda task: True)["tasks"] == 2


def test_an_environments_tasks_are_the_same_if_text_and_state_are():
    train = [Task(f"a{n}", "Guess it.", data={"secret": n}) for n in range(3)]
    train += [Task("a3", "Look round."), Task("both", "Look round.")]
    test = [Task("b0", "Guess  it.", data={"secret": 1}), Task("a0", "Guess it.", data={"secret": 7})]
    test += [Task("b3", "Look round."), Task("both", "Look round.")]
    env = Listed(train=train, test=test)
    assert [task.id for task in trained(env)] == ["a0", "a2", "a3"]
    env.published_splits = True
    assert trained(env) == train


def test_a_search_question_is_not_trained_on_under_other_answers(tmp_path):
    files = {
        "train": [{"question": "Who wrote Emma?", "answer": "Austen"}, {"question": "Why?", "answer": "So"}],
        "test": [{"question": "who wrote  Emma", "answer": "Jane Austen"}],
        "corpus": [{"text": "Austen wrote Emma."}],
    }
    for name, rows in files.items():
        (tmp_path / f"{name}.jsonl").write_text("\n".join(map(json.dumps, rows)))
    train, test, corpus = (tmp_path / f"{name}.jsonl" for name in files)
    env = SearchQA(None, {"train": train, "test": test}, corpus)
    assert [task.text for task in trained(env)] == ["Why?"]
    assert SearchQA().published_splits


@pytest.mark.parametrize("kind", KINDS)
def test_repeated_rows_are_one_task(kind):
    test = [
        {"prompt": f"Question{' ' * (1 + n % 3)}{n % 4}.", "easy": n % 2, "id": n, "extra_info": {"index": n}}
        for n in range(64)
    ]
    found = figures(KINDS[kind]([{"prompt": "Other."}], test), lambda task: bool(task.data.columns["easy"]))
    assert (found["tasks"], found["success"]) == (4, 0.5)
    assert (found["success_low"], found["success_high"]) == pytest.approx((0.15, 0.85), abs=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_pass_at_k_does_not_mix_rows_that_share_a_prompt_and_an_id(kind):
    test = [{"prompt": "Guess.", "id": 1, "secret": secret} for secret in range(4)]
    env = KINDS[kind]([{"prompt": "Other."}], test)
    found = figures(env, lambda task: task.data.columns["secret"] == 0, samples=4)
    assert (found["tasks"], found["pass@4"]) == (4, 0.25)


def test_each_draw_of_a_factory_is_a_task():
    env = Prompts(reward=reward, environment_factory=Board)
    assert len(trained(env)) == figures(env, lambda task: True)["tasks"] == 64


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "cells",
    [
        {"image": Image.new("RGB", (2, 2))},
        {"Images": ["a.png", "b.png"]},
        {"image": "photos/a.JPG"},
        {"image": {"bytes": b"\x89PNG", "path": None}},
        {"prompt": [{"role": "user", "content": [{"type": "image"}, {"type": "text", "text": "What?"}]}]},
        {"prompt": [{"role": "user", "content": "What?", "images": ["a.png"]}]},
    ],
)
def test_rows_with_pictures_are_refused(kind, cells):
    with pytest.raises(CraftError, match=r"row 2.*(picture|not text)"):
        KINDS[kind]([{"prompt": "Why?"}, {"prompt": "What?"} | cells], None).prepare()


def test_an_empty_column_or_a_containers_image_is_no_picture():
    KINDS["prompts"]([{"prompt": "Why?", "image": None}, {"prompt": "What?", "images": []}], None).prepare()
    KINDS["agent"]([{"prompt": prompt, "image": "python:3.11"} for prompt in "ab"], None).prepare()
