"""Rows from files and from Python: their cells, their ids and their digests."""

import csv
import datetime
import json
from functools import partial

import numpy as np
import openpyxl
import pyarrow
import pytest
from pyarrow import parquet

from craft.envs import Prompts
from craft.errors import CraftError

ROWS = [{"prompt": f"What is {n} + 1?", "answer": str(n + 1), "tags": [n]} for n in range(3)]
QUESTION = {"role": "user", "content": "Go."}
# As the last release printed them.
RELEASED_IDS = [
    ["05e1dfe0e3318e4a", "05e1dfe0e3318e4a#2"],
    ["6f726cc93463ddba", "5da71b6cd5b65168"],
    ["35ddcaaa8c37b6a3", "19e1b04804cbf825"],
]


def env_of(train, test=None, **arguments):
    return Prompts(train, train if test is None else test, reward=lambda completions: [], **arguments)


def read(env, split="train"):
    return [{"prompt": task.data.prompt, **task.data.columns} for task in env.tasks(split)]


def column(env, name, split="train"):
    return [row[name] for row in read(env, split)]


def saved(path, rows):
    path.parent.mkdir(exist_ok=True)
    grid = [list(rows[0]), *(list(row.values()) for row in rows)]
    if path.suffix == ".jsonl":
        path.write_text("\n".join(map(json.dumps, rows)))
    elif path.suffix == ".parquet":
        parquet.write_table(pyarrow.Table.from_pylist(rows), path)
    elif path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for cells in grid:
            book.active.append(cells)
        book.save(path)
    else:
        with path.open("w", newline="", encoding="utf-8") as stream:
            csv.writer(stream, delimiter="\t" if path.suffix == ".tsv" else ",").writerows(grid)
    return path


def answering(*answers):
    return [{"prompt": f"q{n}", "answer": answer} for n, answer in enumerate(answers)]


def calling(*arguments):
    replies = [{"role": "assistant", "tool_calls": [{"name": "f", "arguments": a}]} for a in arguments]
    return [{"prompt": [QUESTION, reply, {"role": "tool", "content": "ok"}]} for reply in replies]


@pytest.mark.parametrize("name", ["a.jsonl", "a.parquet", "a.csv", "a.tsv", "a.xlsx"])
def test_a_prompt_keeps_its_blank_space_and_its_accents(tmp_path, name):
    rows = [{"n": "1", "prompt": text} for text in ("    x = 1", "\tif x:\n  y\n", "cafe\u0301 ", ' "a", b')]
    env = env_of(saved(tmp_path / name, rows))
    assert read(env) == rows
    assert [task.messages[0]["content"] for task in env.tasks("train")] == [row["prompt"] for row in rows]


def test_ids_are_those_that_stored_runs_have(tmp_path):
    texts = [{"prompt": " cafe\u0301\r\nau lait\n"}, {"prompt": "café\nau lait"}]
    calls = calling({"a": 1}, {"b": "x"})
    sources = [texts, calls, saved(tmp_path / "a.parquet", calls)]
    assert [[task.id for task in env_of(source).tasks("train")] for source in sources] == RELEASED_IDS


@pytest.mark.parametrize("source", ["a.csv", "A.TXT", "from.json.csv", "*.csv", "*", "."])
def test_cells_are_text_however_the_file_is_named_or_found(tmp_path, source):
    rows = answering("10.00", "007", "1.0E+03")
    saved(tmp_path / (source if source[0].isalpha() else "a.csv"), rows)
    (tmp_path / "README.md").write_text("Sums")
    assert read(env_of(tmp_path / source)) == rows


@pytest.mark.extras
def test_a_folder_of_splits_is_read_like_its_files(tmp_path):
    pytest.importorskip("datasets")
    train, test = answering("10.00", "007"), answering("2024-01-01", "2024-01-02")
    saved(tmp_path / "train.csv", train)
    saved(tmp_path / "test.csv", test)
    env = env_of(tmp_path)
    assert (read(env), read(env, "test")) == (train, test)


def in_full(*arguments):
    """Every message has every key, so that `datasets` gives the arguments a type."""
    blank = {"content": "", "tool_calls": None}
    return [{"prompt": [blank | message for message in row["prompt"]]} for row in calling(*arguments)]


@pytest.mark.extras
@pytest.mark.parametrize(
    ("name", "rows", "released"),
    [
        ("a.jsonl", in_full({"x": 1}, {"x": 2.5}, {"x": 3}, {"x": 4}), "0e01cf 1c9cf8, 15e753 4e8f67"),
        (
            "a.csv",
            [{"prompt": json.dumps([{"role": "user", "content": f"q{n}"}])} for n in range(4)],
            "2211e1 580507, 1809fe 4ac0f5",
        ),
        ("train.csv", [{"prompt": p} for p in ("007", "1.50", "3", "4")], "6c0d35 40152c, 297b4e 4bf95c"),
    ],
)
def test_a_folder_has_the_ids_and_the_split_that_stored_runs_have(
    tmp_path, monkeypatch, name, rows, released
):
    monkeypatch.setattr(pytest.importorskip("datasets").config, "HF_DATASETS_CACHE", tmp_path / "cache")
    file = saved(tmp_path / "rows" / name, rows)
    env = Prompts(file.parent, reward="a.b", test_share=0.5)
    splits = [env.tasks("train"), env.tasks("test")]
    assert ", ".join(" ".join(task.id[:6] for task in tasks) for tasks in splits) == released
    shown = {repr(task.messages) for tasks in splits for task in tasks}
    assert shown == {repr(task.messages) for task in env_of(file).tasks("train")}


def test_a_column_has_one_type_in_all_files_and_splits(tmp_path):
    closed = saved(tmp_path / "closed.csv", answering("[0, 1]", ""))
    half_open = saved(tmp_path / "open.csv", answering("[0, 1)"))
    assert column(env_of(closed), "answer") == [[0, 1], None]
    assert column(env_of(closed, half_open), "answer") == ["[0, 1]", ""]
    assert column(env_of([closed, half_open]), "answer") == ["[0, 1]", "", "[0, 1)"]
    assert column(env_of(closed, answering("x")), "answer") == ["[0, 1]", ""]
    assert column(env_of(saved(tmp_path / "n.csv", answering("42")), answering(7)), "answer") == [42]
    with pytest.raises(CraftError, match=r"answer is a number in env.test, row 1 and text in .*open.csv"):
        env_of(half_open, answering(7)).tasks("train")


def test_a_workbooks_dates_are_text_and_its_total_is_no_task(tmp_path):
    rows = answering(datetime.date(1969, 7, 20), 4)
    assert column(env_of(saved(tmp_path / "a.xlsx", rows)), "answer") == ["1969-07-20", "4"]
    with pytest.raises(CraftError, match="row 4 is a footer"):
        read(env_of(saved(tmp_path / "a.xlsx", [*rows, {"prompt": "TOTAL:", "answer": 4}])))


COLUMNS = {
    "whole": (["007", "-2", "+3"], [7, -2, 3]),
    "mixed": (["1", "2.50", "1e3"], [1.0, 2.5, 1000.0]),
    "gaps": (["1", "", "NA"], [1.0, None, None]),
    "truth": (["True", "false", "TRUE"], [True, False, True]),
    "text": (["1", "1/2", "null"], ["1", "1/2", None]),
    "lists": (["[1]", "[2]", "[]"], ["[1]", "[2]", "[]"]),
}


@pytest.fixture
def table(tmp_path):
    rows = [{"prompt": f"q{n}"} | {name: cells[n] for name, (cells, _) in COLUMNS.items()} for n in range(3)]
    return saved(tmp_path / "a.csv", rows)


def test_one_key_types_whole_columns(table):
    env = env_of(table, typed_columns=True)
    assert repr([column(env, name) for name in COLUMNS]) == repr([typed for _, typed in COLUMNS.values()])


@pytest.mark.extras
def test_typed_columns_are_those_of_datasets(table, tmp_path):
    theirs = pytest.importorskip("datasets").Dataset.from_csv(str(table), cache_dir=str(tmp_path))
    assert repr(read(env_of(table, typed_columns=True))) == repr(theirs.to_list())


def test_a_null_in_parquet_is_absent(tmp_path):
    rows = answering({"a": 1}, {"b": "x"})
    path = saved(tmp_path / "a.parquet", rows)
    assert read(env_of(path)) == rows
    assert column(env_of(path, typed_columns=True), "answer")[0] == {"a": 1, "b": None}


def test_an_argument_that_parquet_may_have_made_a_float_is_refused(tmp_path):
    assert len(read(env_of(saved(tmp_path / "a.parquet", calling({"x": 2.0}, {"y": 2.5}))))) == 2
    with pytest.raises(CraftError, match=r"row 1: prompt.tool_calls.arguments.x may have been 2 or 2.0"):
        read(env_of(saved(tmp_path / "a.parquet", calling({"x": 2}, {"x": 2.5}))))


def add(a: int) -> int:
    """Adds one.

    Args:
        a: A number.
    """
    return a + 1


def test_a_rows_tools_replace_the_runs():
    own = {"name": "add", "description": "Its own words."}
    rows = [{"prompt": "a", "tools": tools} for tools in (None, [], ["add"], json.dumps([own]))]
    absent, none, named, described = (task.tools for task in env_of(rows, tools=add).tasks("train"))
    assert absent[0]["function"]["description"] == "Adds one."
    assert (none, named, described) == ([], absent, [own])
    with pytest.raises(CraftError, match=r"offers sub, and env\.tools has no function"):
        read(env_of([{"prompt": "a", "tools": [{"name": "sub"}]}], tools=add))


def test_digests_name_what_has_changed(tmp_path):
    def changed(**change):
        after = env_of([ROWS[0] | change, *ROWS[1:]], ROWS).digests()
        return {name for name in before | after if before.get(name) != after.get(name)}

    before = env_of(ROWS).digests()
    for name in ("a.jsonl", "a.csv", "a.parquet"):
        assert env_of(saved(tmp_path / name, ROWS), [ROWS[0] | {"other": 1}]).digests() == before
    assert changed(answer="2") == {"column answer"} and changed(tags=[0.0]) == {"column tags"}
    assert changed(prompt=ROWS[0]["prompt"] + "\n") == {"prompts"}
    assert changed(tools=[{"name": "f"}]) == {"tools"}
    assert changed(chat_template_kwargs={"enable_thinking": False}) == {"template options"}
    assert env_of(ROWS, tools=add).digests().keys() - before.keys() == {"tools"}


def of_split(split):
    return [{"prompt": split}]


@pytest.mark.parametrize(
    ("train", "test", "expected"),
    [
        (of_split, None, ["train", "test"]),
        (f"{__name__}.of_split", None, ["train", "test"]),
        (lambda *, split="train[:9]": of_split(split), None, ["train[:9]", "test"]),
        (lambda split="dev": of_split(split), None, ["train", "dev"]),
        (of_split, lambda split="train": of_split(split), ["train", "test"]),
        (of_split, partial(of_split, split="train[9:]"), ["train", "train[9:]"]),
    ],
)
def test_a_function_is_asked_for_its_split(train, test, expected):
    env = env_of(train, test)
    assert column(env, "prompt") + column(env, "prompt", "test") == expected


def one_dict_over_and_over():
    row = {}
    for values in ROWS:
        row.update(values)
        yield row


@pytest.mark.parametrize(
    "make",
    [
        lambda: tuple(ROWS),
        lambda: iter(ROWS),
        one_dict_over_and_over,
        lambda: one_dict_over_and_over,
        lambda: [ROWS[:1], lambda: ROWS[1:]],
        lambda: {"train": ROWS, "test": []},
        lambda: {name: [row[name] for row in ROWS] for name in ROWS[0]},
        lambda: pyarrow.Table.from_pylist(ROWS),
    ],
)
def test_rows_come_as_any_usual_object(make):
    assert read(env_of(make(), ROWS)) == ROWS


@pytest.mark.extras
def test_data_sets_and_frames_give_their_rows():
    datasets, pandas = pytest.importorskip("datasets"), pytest.importorskip("pandas")
    table = datasets.Dataset.from_list(ROWS)
    splits = datasets.DatasetDict(train=table, test=table.select([2]))
    for source in (table, [splits], lambda: splits, table.to_iterable_dataset(), table.to_pandas()):
        assert repr(read(env_of(source))) == repr(ROWS)
    assert read(env_of(splits), "test") == ROWS[2:]
    assert column(env_of(pandas.DataFrame(answering("1", None))), "answer") == ["1", None]
    padded = datasets.Dataset.from_list(calling({"a": 1}, {"b": 2}))
    for source in (padded, padded.to_pandas()):
        calls = [task.messages[1]["tool_calls"][0] for task in env_of(source).tasks("train")]
        assert calls[0]["function"]["arguments"] == {"a": 1}


def test_rows_are_taken_as_they_are_when_they_are_given():
    rows = [{"prompt": np.array([dict(QUESTION)]), "tags": [1]}]
    env = env_of(rows)
    rows[0]["prompt"][0]["content"] = "Stop."
    rows[0]["tags"].append(2)
    rows.append(rows[0])
    assert read(env) == [{"prompt": [QUESTION], "tags": [1]}]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "needs env.train"),
        (iter([]), "env.train has no rows"),
        (["What is 1 + 1?"], "give each row as a dict"),
        ([ROWS[0], "b"], "env.train, row 2 is 'b', not a dict"),
        (ROWS[0], "env.train is one dict"),
        ({"dev": ROWS}, "no split 'train', but dev"),
        (7, "env.train gives 7, not rows"),
        (lambda: None, "gives None, not rows"),
        (({"prompt": 1 / n} for n in [0]), "Cannot read env.train: ZeroDivisionError"),
        ([{"prompt": "a", "Answer": 1, "answer": 2}], "two columns are named answer"),
        (calling('{"a": '), "the arguments of f are .* JSON object"),
        (calling({"day": datetime.date(2024, 1, 1)}), "holds datetime.date"),
        ([{"prompt": "a", "tools": "a hammer"}], "not a tool's JSON schema"),
        ([{"prompt": "a", "chat_template_kwargs": "no"}], "not a dict"),
    ],
)
def test_bad_rows_are_named(rows, message):
    with pytest.raises(CraftError, match=message):
        Prompts(rows, reward=lambda completions: []).prepare()
