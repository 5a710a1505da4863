"""env=prompts: rows, reward functions, tools and the commands."""

import asyncio
import csv
import io
import json
import sys

import pytest
from scripted import ids_of, loop_for, prompter_for, tokenizer_with
from support import metrics, records, same_weights

from craft.config import compose, read_settings
from craft.envs.base import StepCount
from craft.envs.prompts import Prompts
from craft.errors import CraftError
from craft.rollout.loop import Job

HERE = __name__
ROWS = [{"prompt": f"Café {n},\nplus one?", "answer": str(n + 1), "tags": ["a", n]} for n in range(20)]
CHATS = [row | {"prompt": [{"role": "user", "content": row["prompt"]}]} for row in ROWS]


def rows():
    return ROWS


def chats():
    return CHATS


def correct(completions, answer, **others):
    return [float(completion == wanted) for completion, wanted in zip(completions, answer, strict=True)]


async def odd_only(tags):
    await asyncio.sleep(0)
    return [4 if tag[1] % 2 else None for tag in tags]


def given(**arguments):
    given.last = arguments
    arguments["log_metric"]("seen", 3)
    return given.returns(arguments)


@pytest.fixture
def score(tiny_model):
    """Plays one reply for each of the first tasks."""
    prompter = prompter_for(tokenizer_with(tiny_model()))

    def score(replies, source="rows", **arguments):
        env = Prompts(f"{HERE}.{source}", f"{HERE}.{source}", **arguments)
        env.prepare()
        scripts = [[ids_of(prompter.tokenizer, f"{reply}<|im_end|>")] for reply in replies]
        loop = loop_for(env, prompter)
        loop.progress = StepCount(3, 10)
        return loop.run(
            [Job(task, 0, script=s) for task, s in zip(env.tasks("train"), scripts, strict=False)]
        )

    return score


def test_rewards_are_weighted_and_none_does_not_apply(score):
    both = {"reward": [f"{HERE}.correct", f"{HERE}.odd_only"], "reward_weights": [2, 0.5]}
    episodes = score(["1", "2", "no", "no"], **both).episodes
    assert [(e.reward, e.success) for e in episodes] == [(2, True), (4, True), (0, False), (2, False)]
    assert [e.figures.get("reward/odd_only") for e in episodes] == [None, 4, None, 4]
    played = score(["1", "2"], reward=f"{HERE}.odd_only")
    assert [(e.reward, bool(e.failure)) for e in played.episodes] == [(0, True), (4, False)]


def test_a_function_gets_the_whole_batch_and_cannot_change_the_rows(score):
    given.returns = lambda arguments: [arguments["tags"][0].append("x") or 0, 1]
    episodes = score(["<think>a</think>b", "c"], "chats", reward=f"{HERE}.given").episodes
    last = given.last
    assert last["prompts"] == [row["prompt"] for row in CHATS[:2]] and last["answer"] == ["1", "2"]
    assert last["completions"][0] == [{"role": "assistant", "content": "<think>a</think>b"}]
    assert last["completion_ids"] == [episode.turns[0].token_ids.tolist() for episode in episodes]
    assert (last["trainer_state"].global_step, last["trainer_state"].max_steps) == (3, 10)
    assert episodes[0].figures["logged/seen"] == 3 and ROWS[0]["tags"] == ["a", 0]


@pytest.mark.parametrize(
    ("returns", "message"),
    [
        (lambda _: [0, float("nan")], "returned nan for .*rows, row 2"),
        (lambda _: [float("inf"), 0], "returned inf for .*rows, row 1"),
        (lambda _: [0, "1"], "returned '1' for .*rows, row 2"),
        (lambda _: [0], "returned a list of 1 for 2 completions, the first of them for .*rows, row 1"),
        (lambda _: 1.0, "returned 1.0 for 2 completions"),
    ],
)
def test_a_bad_reward_names_the_function_and_the_row(score, returns, message):
    given.returns = returns
    with pytest.raises(CraftError, match=f"env.reward={HERE}.given {message}"):
        score(["a", "b"], reward=f"{HERE}.given")


def read(source, split="train"):
    tasks = Prompts(str(source), str(source), reward=f"{HERE}.correct").tasks(split)
    return [(task.id, task.data.prompt, task.data.columns) for task in tasks]


def as_lines(rows):
    return "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows)


def as_csv(rows, delimiter=","):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([[" Prompt", "ANSWER", "Tags"], *map(dict.values, rows)])
    return text.getvalue()


@pytest.mark.parametrize("source", [rows, chats])
@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.jsonl", lambda rows: as_lines(rows).encode()),
        ("a.jsonl", lambda rows: as_lines(rows).replace("\n", "\r\n\r\n").encode("utf-16")),
        ("a.json", lambda rows: json.dumps(rows, indent=2).encode("utf-8-sig")),
        ("a.csv", lambda rows: as_csv(rows).encode("utf-8-sig")),
        ("a.csv", lambda rows: ("My sums\r\n" + as_csv(rows, ";")).replace(",\n", ",\r\n").encode()),
    ],
)
def test_a_saved_file_reads_like_the_rows_themselves(tmp_path, source, name, content):
    (tmp_path / name).write_bytes(content(source()))
    assert read(tmp_path / name) == read(f"{HERE}.{source.__name__}")
    assert [{"prompt": prompt, **columns} for _, prompt, columns in read(tmp_path / name)] == source()


def test_a_spreadsheets_numbers_are_those_that_were_typed(tmp_path):
    text = "prompt,answer,code,version\na,42.0,007,2.0\nb,3.5E+00,1,2.0.1\nc,1.969E+03,2,\n"
    (tmp_path / "a.csv").write_text(text)
    found = [list(columns.values()) for _, _, columns in read(tmp_path / "a.csv")]
    assert found == [["42.0", "007", "2.0"], ["3.5E+00", "1", "2.0.1"], ["1.969E+03", "2", ""]]
    (tmp_path / "a.csv").write_text(text + "Total,2014.5,,\n")
    with pytest.raises(CraftError, match="line 5 is a footer"):
        read(tmp_path / "a.csv")


@pytest.mark.extras
def test_a_hugging_face_data_set_reads_like_its_rows(tmp_path, monkeypatch):
    datasets = pytest.importorskip("datasets")
    plain = [{"prompt": row["prompt"], "answer": row["answer"]} for row in CHATS]
    table = datasets.Dataset.from_list(plain)
    datasets.DatasetDict(train=table, test=table).save_to_disk(tmp_path / "saved")
    table.to_parquet(tmp_path / "a.parquet")
    (tmp_path / "a.jsonl").write_text(as_lines(plain))
    assert read(tmp_path / "saved") == read(tmp_path / "a.parquet") == read(tmp_path / "a.jsonl")

    asked = []
    monkeypatch.setattr(
        datasets, "load_dataset", lambda *names, split: asked.append((*names, split)) or table
    )
    assert read("hf://me/sums") == read("hf://me/sums/hard:dev") == read(tmp_path / "a.jsonl")
    assert asked == [("me/sums", None, "train"), ("me/sums", None, "test"), *[("me/sums", "hard", "dev")] * 2]


def test_the_held_out_share_depends_on_the_prompt_alone(tmp_path):
    def splits(rows):
        (tmp_path / "a.jsonl").write_text(as_lines(rows))
        env = Prompts(str(tmp_path / "a.jsonl"), reward=f"{HERE}.correct")
        return [{task.text for task in env.tasks(split)} for split in ("train", "test")]

    many = [{"prompt": f"sum {n}", "answer": ""} for n in range(1000)]
    train, test = splits(many)
    assert 70 < len(test) < 130 and len(train) == 1000 - len(test)
    fewer_train, fewer_test = splits(many[::-2] * 2)
    assert fewer_test < test and fewer_train < train
    assert [len(split) for split in splits(many[:2])] == [1, 1]


@pytest.mark.parametrize(
    ("content", "changes", "message"),
    [
        ([{"question": "a"}], {}, "line 1: no prompt. The row has question"),
        ([ROWS[0], {"prompt": " "}], {}, "line 2: the prompt is empty"),
        ([{"prompt": ["a"]}], {}, "line 1: 'a' is not a message"),
        ([{"prompt": [{"role": "assistant", "content": "a"}]}], {}, "must be the user's"),
        ([{"prompt": [{"role": "user", "content": [{"type": "image"}]}]}], {}, "not text"),
        ([{"prompt": "a"}, {"prompt": "b"}], {}, "takes 'answer', which is not a column"),
        (ROWS[:1], {}, "none can be held out"),
        (ROWS, {"train": "absent.jsonl"}, "absent.jsonl is not a file"),
        (ROWS, {"reward": "absent.correct"}, "Cannot import env.reward=absent.correct"),
        (ROWS, {"reward": None}, "needs env.reward"),
        (ROWS, {"reward_weights": [1, 2]}, "one weight for each"),
        (ROWS, {"tools": [f"{HERE}.correct"]}, "correct needs type hints"),
    ],
)
def test_bad_input_is_named_before_the_model_loads(tmp_path, content, changes, message):
    (tmp_path / "a.jsonl").write_text(as_lines(content))
    with pytest.raises(CraftError, match=message):
        Prompts(**{"train": str(tmp_path / "a.jsonl"), "reward": f"{HERE}.correct"} | changes).prepare()


def test_a_named_model_gets_no_setting_of_the_demos():
    named = ["model.path=any", "env=prompts"]
    settings = read_settings(compose(named))
    assert (settings.update.lr, settings.steps, settings.rollout.max_response_tokens) == (1e-6, 150, 1024)
    assert settings.trainer.accelerator == "auto" and settings.sampler["_target_"] == "auto"


@pytest.mark.slow
def test_the_commands_run_from_a_folder_of_the_users_files(craft, refusal, tiny_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "train.jsonl").write_text(as_lines(ROWS))
    (tmp_path / "my_rewards.py").write_text(
        "def even(completions, **others):\n    return [float(len(c) % 2 == 0) for c in completions]\n"
        "def step(prompts, trainer_state):\n    return [trainer_state.global_step] * len(prompts)\n"
    )
    reward = "env.reward=[my_rewards.even,my_rewards.step]"
    success = "env.success=my_rewards.even"
    task = [
        f"model.path={tiny_model()}",
        "env=prompts",
        "env.train=train.jsonl",
        reward,
        success,
        "teacher.hint=sibling",
    ]
    task += [
        "rollout.max_response_tokens=4",
        "rollout.tasks_per_step=2",
        "rollout.group_size=4",
        "update.lr=1e-3",
    ]
    brief = [*task, "callbacks.report=null", "evaluation.before_training=false"]
    craft("train", *brief, "steps=2", "run_dir=whole")
    craft("train", *brief, "steps=1", "run_dir=parts")
    craft("train", *brief, "steps=2", "run_dir=parts", "ckpt_path=last")
    assert (tmp_path / "whole/config.yaml").read_text().count("experiment: own_task") == 1
    assert same_weights(tmp_path / "whole", tmp_path / "parts")
    row, played = metrics(tmp_path / "whole")[2], records(tmp_path / "whole", 2)
    even = [len(episode["turns"][0]["response"]) % 2 == 0 for episode in played]
    assert row["train/reward/even"] == row["train/success"] == sum(even) / 8
    assert (row["train/reward/step"], row["val/reward/step"]) == (1, 2)
    assert any(turn["teacher_logp"] != turn["old_logp"] for episode in played for turn in episode["turns"])

    stored = ["run_dir=whole", "ckpt_path=last"]
    assert "names code or a server: env.reward" in refusal("eval", *stored)
    assert "names code or a server: env.success" in refusal("eval", *stored, reward)
    assert "success" in craft("eval", *stored, reward, success).lower()
    craft("audit", *task, "tokens=4", "rerolls=2", "out=audit.json")
    assert "against_advantage" in json.loads((tmp_path / "audit.json").read_text())
    assert "FAIL" not in craft("check", *task)
    monkeypatch.setattr("sys.stdin", io.StringIO("12\n"))
    assert "Success after 1 turn: reward 1." in craft("play", *task)
