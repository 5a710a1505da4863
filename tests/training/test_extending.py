"""The examples of docs/extending.md, as they stand on the page."""

import re
import shlex
import sys

import pytest
from support import ROOT, metrics, records

from craft.cli import main

BLOCKS = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/extending.md").read_text(), re.DOTALL)
BRIEF = ["steps=1", "rollout.tasks_per_step=2", "evaluation.max_tasks=4", "callbacks.report=null"]


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Saves the page's files, and runs the command that has the given word."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for language, text in BLOCKS:
        if language != "sh":
            path = tmp_path / re.search(r"^# (\S+\.(?:py|yaml))$", text, re.MULTILINE)[1]
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)

    def run(word):
        (command,) = [text for language, text in BLOCKS if language == "sh" and word in text]
        main([*shlex.split(command)[1:], *BRIEF, "run_dir=run"])
        return tmp_path / "run"

    return run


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
