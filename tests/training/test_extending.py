"""The examples of docs/how-to/own-task.md, as they stand on the page."""

import re
import shlex
import sys
from functools import partial

import pytest
from support import CHATML, ROOT, make_model, metrics, records
from transformers import AutoTokenizer

from craft.cli import main
from craft.rollout.loop import Job

BLOCKS = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/how-to/own-task.md").read_text(), re.DOTALL)
BRIEF = ["steps=1", "rollout.tasks_per_step=2", "evaluation.max_tasks=4", "callbacks.report=null"]


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Saves the page's files, and runs the command that has the given word."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for language, text in BLOCKS:
        if language == "jsonl":
            (tmp_path / "train.jsonl").write_text(text)
        elif language != "sh":
            path = tmp_path / re.search(r"^# (\S+\.(?:py|yaml))$", text, re.MULTILINE)[1]
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)

    def run(word, *overrides):
        command = next(text for language, text in BLOCKS if language == "sh" and word in text)
        main([*shlex.split(command)[1:], *BRIEF, *overrides, "run_dir=run"])
        return tmp_path / "run"

    return run


def test_prompts_and_a_reward_function(example):
    folder = example("env=prompts", "model.path=${packaged:demo/model}", "rollout.max_response_tokens=2")
    assert metrics(folder)[1]["val/tasks"] == 1 and "train/reward/correct" in metrics(folder)[1]
    assert sys.modules["rewards"].correct(["It is 42.", "142", ""], ["42"] * 3) == [1, 0, 0]


@pytest.mark.slow
def test_a_factory(example):
    folder = example("shaping", "model.path=${packaged:demo/model}", "rollout.max_response_tokens=2")
    lengths = [len(episode["turns"][0]["response"]) for episode in records(folder, 1)]
    assert -0.001 * max(lengths) <= metrics(folder)[1]["train/reward/get_length_penalty"] < 0


def scripted_model(tmp_path, monkeypatch, replies):
    model = make_model(tmp_path / "model")
    calls = (
        "{% for call in message.tool_calls %}<tool_call>{{ call.function | tojson }}</tool_call>{% endfor %}"
    )
    template = "{{ tools | tojson }}" + CHATML.replace("<|im_end|>", calls + "<|im_end|>")
    (model / "chat_template.jinja").write_text(template)
    tokenizer = AutoTokenizer.from_pretrained(model)
    script = [tokenizer.encode(f"{reply}<|im_end|>") for reply in replies]
    monkeypatch.setattr("craft.datamodules.rollouts.Job", partial(Job, script=script))
    return model


@pytest.mark.slow
def test_tools_with_state(example, tmp_path, monkeypatch):
    replies = ['<tool_call>{"name": "add", "arguments": {"beans": 56}}</tool_call>', "Done."]
    model = scripted_model(tmp_path, monkeypatch, replies)
    folder = example("jar.Jar", f"model.path={model}", "rollout.group_size=2", "rollout.tasks_per_step=1")
    assert metrics(folder)[1]["train/reward/Jar"] + metrics(folder)[1]["val/reward/Jar"] == 1


def test_tools(example, tmp_path, monkeypatch):
    replies = ['<tool_call>{"name": "multiply", "arguments": {"a": 7, "b": 8}}</tool_call>', "56"]
    model = scripted_model(tmp_path, monkeypatch, replies)
    folder = example("my_tools", f"model.path={model}", "rollout.group_size=2", "rollout.tasks_per_step=1")
    (message,) = records(folder, 1)[0]["turns"][1]["messages"]
    assert message == {"role": "tool", "name": "multiply", "content": "56"}
    assert metrics(folder)[1]["train/success"] + metrics(folder)[1]["val/success"] == 1


def test_an_environment(example):
    folder = example("guess")
    assert metrics(folder)[1]["val/tasks"] == 4
    assert "I have a number in mind." in records(folder, 1)[0]["turns"][0]["prompt"]


def test_a_method(example):
    row = metrics(example("nudge"))[1]
    base = row["loss/policy"] - 0.001 * row["loss/entropy"] + 0.01 * row["loss/kl"]
    assert row["loss/nudge"] > 0
    assert row["loss/total"] == pytest.approx(base + 0.02 * row["loss/nudge"], abs=1e-6)


def test_a_callback(example):
    folder = example("longest")
    assert metrics(folder)[1]["train/longest_episode"] == max(len(e["turns"]) for e in records(folder, 1))
