"""The folders of examples/, each with the command that its README gives."""

import re
import runpy
import shlex
import shutil
import sys
from functools import partial
from statistics import fmean

import pytest
from support import CHATML, ROOT, Spy, checkpoint, make_model, metrics, records
from transformers import AutoTokenizer

from craft.cli import main
from craft.rollout.loop import Job

EXAMPLES = ROOT / "examples"
BRIEF = ["steps=1", "rollout.tasks_per_step=2", "evaluation.max_tasks=4", "callbacks.report=null"]
TINY = ["model.path=${packaged:demo/model}", "rollout.max_response_tokens=2"]
FIRST_ROW = ["env.train=first.jsonl", "rollout.tasks_per_step=1", "rollout.group_size=2"]
ALL_FOUR = ["rollout.tasks_per_step=4", "rollout.group_size=2", "callbacks.records.groups=null"]


def command_of(name):
    (block,) = re.findall(r"```sh\n(.*?)```", (EXAMPLES / name / "README.md").read_text(), re.DOTALL)
    return shlex.split(block.replace("\\\n", ""))


def offered_by(name, beginning):
    """The overrides that a README offers in its text."""
    quoted = re.findall(r"`'?([^`\n]+?)'?`", (EXAMPLES / name / "README.md").read_text())
    return [text for text in quoted if text.startswith(beginning)]


@pytest.fixture
def enter(tmp_path, monkeypatch):
    """Makes a copy of an example the working folder. Several have a module `rewards`, so none is kept."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    modules = {path.stem for path in EXAMPLES.glob("*/*.py")}

    def forget():
        for module in modules:
            sys.modules.pop(module, None)

    def copy(name):
        shutil.copytree(EXAMPLES / name, tmp_path, dirs_exist_ok=True)
        if (rows := tmp_path / "train.jsonl").exists():
            (tmp_path / "first.jsonl").write_text(rows.read_text().splitlines()[0])

    forget()
    yield copy
    forget()


@pytest.fixture
def example(enter, tmp_path):
    def run(name, *overrides):
        enter(name)
        main([*command_of(name)[1:], *BRIEF, *overrides, "run_dir=run"])
        return tmp_path / "run"

    return run


@pytest.fixture
def scripted(tmp_path, monkeypatch):
    """Overrides for a model that offers tools, and that gives these replies in every episode."""

    def overrides(*replies):
        model = make_model(tmp_path / "model")
        calls = (
            "{% for call in message.tool_calls %}"
            "<tool_call>{{ call.function | tojson }}</tool_call>{% endfor %}"
        )
        template = "{{ tools | tojson }}" + CHATML.replace("<|im_end|>", calls + "<|im_end|>")
        (model / "chat_template.jinja").write_text(template)
        tokenizer = AutoTokenizer.from_pretrained(model)
        script = [tokenizer.encode(f"{reply}<|im_end|>") for reply in replies]
        monkeypatch.setattr("craft.datamodules.collecting.Job", partial(Job, script=script))
        return [f"model.path={model}", "evaluation.before_training=false", "evaluation.max_tasks=1"]

    return overrides


def test_a_reward_function(example):
    row = metrics(example("reward_function", *TINY))[1]
    assert row["val/tasks"] == 4 and "train/reward/correct" in row
    replies = ["It is 42.", "40 + 2 = 42", "142", "42 or 43", ""]
    assert sys.modules["rewards"].correct(replies, ["42"] * 5) == [1, 1, 0, 0, 0]


@pytest.mark.slow
def test_a_factory(example):
    folder = example("reward_function", *TINY, *offered_by("reward_function", "env.reward="))
    lengths = [len(episode["turns"][0]["response"]) for episode in records(folder, 1)]
    assert metrics(folder)[1]["train/reward/get_length_penalty"] == pytest.approx(-0.001 * fmean(lengths))


@pytest.mark.slow
def test_a_hint_column(example, scripted):
    overrides = scripted("It is 85.")
    folder = example("hint_column", *overrides, *FIRST_ROW, "+callbacks.spy._target_=support.Spy")
    assert [episode.get("author") for episode in records(folder, 1)] == [None, "hinted"]
    own, hinted = (episode.turns[0] for episode in Spy.batches[0].episodes)
    decode = AutoTokenizer.from_pretrained("model").decode
    assert "70 + 14 = 84" in decode(hinted.teacher_prompt_ids)
    assert "84" not in decode(own.prompt_ids) + decode(hinted.prompt_ids)


def test_tools(example, scripted):
    overrides = scripted(
        '<tool_call>{"name": "multiply", "arguments": {"a": 37, "b": 48}}</tool_call>', "1776"
    )
    folder = example("tools", *overrides, *FIRST_ROW, "env.environment_factory=null")
    (message,) = records(folder, 1)[0]["turns"][1]["messages"]
    assert message == {"role": "tool", "name": "multiply", "content": "1776"}
    assert (metrics(folder)[1]["train/success"], metrics(folder)[1]["val/success"]) == (1, 0)


@pytest.mark.slow
def test_tools_with_state(example, scripted):
    overrides = scripted('<tool_call>{"name": "add", "arguments": {"beans": 1776}}</tool_call>', "1776")
    row = metrics(example("tools", *overrides, *FIRST_ROW))[1]
    assert (row["train/reward/Jar"], row["train/reward"], row["val/reward/Jar"]) == (1, 2, 0)


@pytest.mark.slow
@pytest.mark.extras
def test_an_agent(example, scripted):
    pytest.importorskip("openai")
    folder = example("agent", *scripted("It is 6.", "It is 5."), *FIRST_ROW)
    assert [turn["response"] for turn in records(folder, 1)[0]["turns"]] == ["It is 6.", "It is 5."]
    assert (metrics(folder)[1]["train/reward"], metrics(folder)[1]["val/reward"]) == (1, 0)


def test_an_environment(example, scripted):
    overrides = scripted("Hm.", "It is 1.", "99", "2")
    folder = example("environment", *overrides, "env.highest=5", "rollout.max_turns=4", *ALL_FOUR)
    episodes = {episode["task_id"]: episode for episode in records(folder, 1)}
    assert {name: episode["reward"] for name, episode in episodes.items()} == {"1": 1, "2": 1, "3": 0, "4": 0}
    assert [turn["prompt"].strip() for turn in episodes["2"]["turns"]] == [
        "Guess my number, from 1 to 5. Reply with one number.",
        "That is not a number.",
        "Higher.",
        "Lower.",
    ]
    assert (metrics(folder)[1]["val/tasks"], metrics(folder)[1]["val/success"]) == (1, 0)


def test_a_method(example):
    row = metrics(example("method", "evaluation.before_training=false"))[1]
    base = row["loss/policy"] - 0.001 * row["loss/entropy"] + 0.01 * row["loss/kl"]
    assert row["loss/nudge"] > 0
    assert row["loss/total"] == pytest.approx(base + 0.02 * row["loss/nudge"], abs=1e-6)


def assert_watched(folder, step):
    row, episodes = metrics(folder)[step], records(folder, step)
    tokens = [sum(len(turn["token_ids"]) for turn in episode["turns"]) for episode in episodes]
    assert row["train/longest_episode"] == max(len(episode["turns"]) for episode in episodes)
    assert row["train/tokens_per_episode"] == pytest.approx(fmean(tokens))
    assert row["val/tokens_per_episode"] > 0


def test_a_callback_and_a_metric_on_the_command_line(enter, tmp_path):
    enter("own_trainer")
    main(
        ["train", *BRIEF, "evaluation.before_training=false", *offered_by("own_trainer", "+"), "run_dir=run"]
    )
    assert_watched(tmp_path / "run", step=1)


@pytest.mark.slow
def test_a_trainer_of_ones_own(enter, tmp_path, monkeypatch):
    enter("own_trainer")
    monkeypatch.setattr(sys, "argv", command_of("own_trainer")[1:])
    runpy.run_path(sys.argv[0], run_name="__main__")
    assert_watched(tmp_path / "runs/mine", step=2)
    assert checkpoint(tmp_path / "runs/mine")["global_step"] == 2
