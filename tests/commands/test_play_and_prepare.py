import io
import os
import shutil
from pathlib import Path

import pytest
from support import ROOT, records

from craft.cli import main
from craft.envs import Environment, Observation, Task
from craft.envs.search import ToySearchQA


class Echo(Environment):
    def tasks(self, split):
        return [Task(f"{split}-{n}", f"say {n} \x1b[2J[bold]") for n in range(3)]

    def play(self, task):
        while (action := (yield Observation("listening"))) != task.id:
            pass
        yield Observation(f"heard {action}", reward=2, done=True, success=True)


@pytest.fixture
def play(craft, tiny_model, tmp_path, monkeypatch):
    """Plays with a model folder that holds no weights."""
    folder = shutil.copytree(tiny_model(), tmp_path / "model", ignore=shutil.ignore_patterns("*.safetensors"))

    def call(typed, *arguments):
        monkeypatch.setattr("sys.stdin", io.StringIO(typed))
        return craft("play", *arguments, f"model.path={folder}")

    return call


@pytest.fixture
def own_experiment(tmp_path, monkeypatch):
    monkeypatch.setattr("support.Echo", Echo, raising=False)
    (tmp_path / "mine/env").mkdir(parents=True)
    (tmp_path / "mine/env/echo.yaml").write_text("_target_: support.Echo")
    return "--config-dir", tmp_path / "mine", "env=echo"


def test_a_chosen_task_is_won_and_its_text_stays_text(play, own_experiment):
    for task in ("2", "dev-1"):
        shown = play("wrong\r\n\n<action>dev-1</action>\n", *own_experiment, "--split", "dev", "--task", task)
        assert "Success after 2 turns: reward 2." in shown
        assert "say 1 \\x1b[2J[bold]" in shown and "\x1b" not in shown
    assert "Out of turns after 1" in play("a\nb\n", *own_experiment, "rollout.max_turns=1")
    assert play("", *own_experiment, "--list").splitlines()[2].startswith("3\ttest-2")


def test_a_list_may_be_cut_short_by_its_reader(own_experiment, monkeypatch, capsys):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr("sys.stdout", pipe)
        main(["play", *map(str, own_experiment), "--list"])
        # Python flushes once more as it exits, which would fail on the broken pipe.
        assert os.path.samestat(os.fstat(writer), Path(os.devnull).stat())
    assert capsys.readouterr().err == ""


def test_the_prompts_are_those_of_training(play, quick, full_run):
    episode = records(full_run[0].run.path, 1)[0]
    shown = play("/teacher\n/help\n/quit\n", *quick, "--split", "train", "--task", episode["task_id"])
    own = ("place", "look")[int(episode["task_id"][-1]) % 2]
    teacher, student = shown.split("--- Student's prompt")
    assert episode["turns"][0]["prompt"] in student.partition("--- Teacher's")[0]
    for skill in (ROOT / "tests/parity_skills").glob("*.md"):
        assert (skill.read_text().strip() in teacher) == (skill.stem in ("general", own))
    assert shown.count("--- Teacher's prompt") == 2 and "Left after 0 turns" in shown


def test_search_takes_the_tags_as_words(play):
    task = ToySearchQA().tasks("test")[0]
    shown = play(f"hello\nsearch {task.text}\nAnswer {task.data[0]}\n", "env=search_toy")
    assert "Begin with search or answer" in shown and "Doc 1:" in shown and "Success after 2 turns" in shown


@pytest.mark.parametrize(
    ("env", "action", "effect"), [("webshop_toy", "search[comb]", "click[t0"), ("household", "look", "look;")]
)
def test_the_end_of_input_leaves_the_game(play, env, action, effect):
    shown = play(action, f"env={env}")
    assert effect in shown.partition("turn 2 of")[2] and "Left after 1 turn." in shown


def test_real_games_play_without_a_gpu(play, real_data):
    shown = play("look\n", "experiment=alfworld_qwen3b", f"env.data_dir={real_data}/alfworld/current")
    assert "You did: look" in shown


def test_prepare_counts_and_indexes(craft, tmp_path, monkeypatch):
    monkeypatch.setenv("CRAFT_CACHE", str(tmp_path))
    shown = craft("prepare", "experiment=search_qwen3b", "env=search_toy", "env.train=10", "env.test=4")
    assert "train: 10 tasks" in shown and "test: 4 tasks" in shown and "28 passages" in shown
    assert len(list(tmp_path.iterdir())) > 1


def test_bad_input_gets_one_message(refusal, tmp_path):
    assert "--task 0 is not" in refusal("play", "env=search_toy", "--task", "0")
    assert "no split 'dev'" in refusal("prepare", "env=search_toy", "evaluation.split=dev")
    assert "no folder" in refusal("prepare", "env=alfworld", f"env.data_dir={tmp_path}/none")


@pytest.mark.parametrize(
    "arguments",
    [
        *([name, "--help"] for name in ("train", "eval", "export", "play", "prepare", "check")),
        ["prepare", "env=search_toy"],
    ],
    ids=" ".join,
)
def test_help_and_prepare_import_no_model_library(craft_process, arguments):
    done = craft_process(*arguments, flags=["-X", "importtime"])
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "craft.cli" in imported
    assert not imported & {"torch", "transformers", "lightning", "vllm"}
