import csv
import gzip
import io
import json
from collections import Counter

import pyarrow
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet

from craft.envs.search.questions import exact_match, read_questions
from craft.errors import CraftError
from craft.files import tables, text

CLEAN = [("Who, then, found X-rays?", ("Röntgen", "W. Röntgen")), ("When was the landing?", ("1969",))]
ROWS = [
    {"question": "Who, then, found X-rays?", "golden_answers": ["Röntgen", "W. Röntgen"]},
    {"question": "When was the landing?", "golden_answers": 1969},
]
JSONL = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)
CSV = (
    'question,answer\n"Who, then, found X-rays?","[""Röntgen"", ""W. Röntgen""]"\n'
    "When was the landing?,1969\n"
)
SEMICOLONS = (
    " Question ;ANSWERS\nWho, then, found X-rays?;['Röntgen', 'W. Röntgen']\n;\nWhen was the landing?;1969"
)
FORMS = {
    "plain.jsonl": JSONL,
    "blank-lines.jsonl": "\n" + JSONL.replace("\n", "\n  \n"),
    "case.jsonl": JSONL.replace("question", "Question").replace("golden_answers", "Golden Answers"),
    "float.jsonl": JSONL.replace("1969", "1969.0"),
    "joined.jsonl": JSONL.replace("\n", "\n\ufeff"),
    "lines.json": JSONL,
    "array.json": json.dumps(ROWS),
    "pretty.json": json.dumps(ROWS, indent=2),
    "wrapped.json": json.dumps({"version": 1, "data": ROWS}, indent=2),
    "wrapped-flat.json": json.dumps({"data": ROWS}),
    "plain.csv": CSV,
    "semicolons.csv": SEMICOLONS,
    "titled.csv": "sep=;\nMy quiz;\n\n" + SEMICOLONS,
    "numpy.tsv": SEMICOLONS.replace(";", "\t").replace("', '", "' '"),
}


def read(tmp_path, name, content):
    path = tmp_path / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_questions([path], "test")


@pytest.mark.parametrize("name", FORMS)
def test_files_as_people_save_them_read_like_clean_ones(tmp_path, name):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be"):
        for newline in ("\n", "\r\n", "\r"):
            saved = FORMS[name].replace("\n", newline).encode(encoding)
            for content in (saved, gzip.compress(saved)):
                assert [(task.text, task.data) for task in read(tmp_path, name, content)] == CLEAN


GOOD = '{"question": "q", "answer": "x"}'
FAULTS = [
    ("a.jsonl", f'{GOOD}\n\n{{"question": "q", "answer": \n', "line 3: not JSON"),
    ("a.jsonl", f'{{"question": "q\n{GOOD}\n', "line 1: not JSON"),
    ("a.jsonl", f'{GOOD}\n{{"question": "q", "answer": [" "]}}', "line 2: no answer"),
    ("a.jsonl", f'{GOOD}\n{{"question": "q", "answer": NaN}}', "line 2: no answer"),
    ("a.jsonl", f'{GOOD}\n{{"question": " ", "answer": "x"}}', "line 2: no question"),
    ("a.jsonl", f'{GOOD}\n{{"question": "q", "answer": true}}', "line 2: the answer is True"),
    ("a.jsonl", f'{GOOD}\n{{"question": "q", "answer": 1e999999999}}', "line 2: the answer is"),
    ("a.jsonl", f'{GOOD}\n{{"question": "q", "Question": "r"}}', "line 2: two of the names"),
    ("a.jsonl", f"{GOOD}\n7", "line 2: expected an object"),
    ("a.jsonl", '{"a":' * 100_000, "line 1: nested too deeply"),
    ("a.json", f'[\n{GOOD},\n{{"question": "q"}}\n]', "line 3: no answer"),
    ("a.json", f"[\n{GOOD},\n", "line 2: the list has no closing"),
    ("a.json", "[]", "has no rows"),
    ("a.csv", "", "has no rows"),
    ("a.csv", "question,answer\n", "has no rows"),
    ("a.csv", "who,what\nq,x\n", "line 1: expected a header"),
    ("a.csv", "q,x\nquestion,answer\nq,x\n", "line 1: this looks like a row"),
    ("a.csv", "question,answer,Answer\nq,x,y\n", "line 1: two columns"),
    ("a.csv", 'question,answer\n"two\nlines",x\nWhere?,Paris, France\n', "line 4: 3 cells under 2"),
    ("a.csv", 'question,answer\nq,"x\nq,y\n', "line 2: unexpected end"),
    ("a.csv", "question,answer\nq,x\nq\n", "line 3: no answer"),
    ("a.csv", "question;answer\nq;['x', 'y\n", "line 2: cannot read the answers"),
    ("a.csv", "question,answer\nq,x\nq,Röntgen\n".encode("cp1252"), "line 3, is not UTF-8"),
    ("a.xlsx", b"PK\x03\x04....", "Save it as CSV"),
    ("a.parquet", b"PAR1 cut short", "not a whole parquet"),
    ("a.jsonl.gz", gzip.compress(JSONL.encode())[:-20], "Cannot read"),
    ("a.jsonl.gz", gzip.compress(JSONL.encode())[:10] + b"\xff" * 50, "Cannot read"),
]


@pytest.mark.parametrize(("name", "content", "message"), FAULTS, ids=[fault[2] for fault in FAULTS])
def test_a_bad_row_is_refused_with_file_line_and_cause(tmp_path, name, content, message):
    with pytest.raises(CraftError, match=message) as caught:
        read(tmp_path, name, content)
    assert name in str(caught.value)


@pytest.mark.parametrize("content", [json.dumps(ROWS), json.dumps(ROWS, indent=1)])
def test_an_oversized_document_is_refused(tmp_path, monkeypatch, content):
    monkeypatch.setattr(tables, "MAX_CHARACTERS", 100)
    monkeypatch.setattr(text, "MAX_CHARACTERS", 100)
    with pytest.raises(CraftError, match=" 100 characters"):
        read(tmp_path, "a.json", content)


def test_answers_keep_their_spelling(tmp_path):
    (task,) = read(tmp_path, "a.jsonl", '{"question": "q", "answer": [3.10, 0, "007", "[REC]"]}')
    assert task.data == ("3.10", "0", "007", "[REC]")
    tasks = read(tmp_path, "a.csv", "question,answer\nq,[REC]\nq,NA\nq,007\nq,None")
    assert [task.data for task in tasks] == [("[REC]",), ("NA",), ("007",), ("None",)]


@pytest.mark.parametrize("cell", ["1969.0", "1969.00", "1.969E+03", "1.969e+03", '"1,969"'])
def test_a_number_as_a_spreadsheet_writes_it_is_matched_by_the_plain_one(tmp_path, cell):
    (task,) = read(tmp_path, "a.csv", f"question,answer\nq,{cell}")
    assert exact_match("1969", task.data) and exact_match(cell, task.data)
    assert not exact_match("1970", task.data)


@pytest.mark.parametrize(
    "row",
    [
        {
            "data_source": "searchR1_nq",
            "prompt": [{"role": "user", "content": "Say <answer> Rome </answer>. Question: Who won it?\n"}],
            "reward_model": {"style": "rule", "ground_truth": {"target": ["Ann", "Bo"]}},
        },
        {
            "data_source": "nq",
            "prompt": [{"role": "system", "content": "Help."}, {"role": "user", "content": "Quiz: Who won?"}],
            "reward_model": None,
            "env_kwargs": {"question": "Who won it?", "ground_truth": ["Ann", "Bo"]},
        },
    ],
    ids=["search-r1", "verl-agent"],
)
def test_other_trainers_parquet_gives_the_bare_question(tmp_path, row):
    parquet.write_table(pyarrow.Table.from_pylist([row]), tmp_path / "test.parquet")
    (task,) = read_questions([tmp_path / "test.parquet"], "test")
    assert (task.text, task.data, task.kind) == ("Who won it?", ("Ann", "Bo"), "nq")


def test_source_and_template(tmp_path):
    row = '{"question": "Who is THE first, really?", "answer": "x"}'
    assert read(tmp_path, "popqa/test.jsonl", row)[0].template == "popqa: who is first"
    assert read(tmp_path, "NQ.jsonl", row)[0].kind == "nq"


TEXT = st.text("ab ,;\"'\n\té|", min_size=1, max_size=12).map(lambda text: f"x{text}x")


@settings(max_examples=100, derandomize=True, deadline=None)
@given(
    rows=st.lists(st.tuples(st.sampled_from(["", "1", "2", "1#2", "1#3"]), TEXT, TEXT), min_size=1),
    delimiter=st.sampled_from(",;\t|"),
)
def test_every_row_becomes_a_task_with_its_own_id(tmp_path_factory, rows, delimiter):
    saved = io.StringIO()
    csv.writer(saved, delimiter=delimiter).writerows([("id", "question", "answer"), *rows])
    tasks = read(tmp_path_factory.getbasetemp(), "rows.csv", saved.getvalue())
    assert [(task.text, *task.data) for task in tasks] == [row[1:] for row in rows]
    assert len({task.id for task in tasks}) == len(rows)


@pytest.mark.parametrize(
    ("answer", "accepted", "correct"),
    [
        ("  the U.S.A. ", ["USA"], True),
        ("May\xa018, 2018", ["x", "may 18 2018"], True),
        ("An Apple a day", ["apple day"], True),
        ("theatre", ["atre"], False),
        ("It is Paris", ["Paris"], False),
        ("Rontgen", ["Röntgen"], False),
        ("well known", ["well-known"], False),
        ("The The", ["The The"], True),
        ("", ["The The"], False),
    ],
)
def test_exact_match(answer, accepted, correct):
    assert exact_match(answer, accepted) is correct


def test_real_files_lose_no_row(real_data):
    files = sorted((real_data / "search/qa_7sets").iterdir())
    tasks = read_questions([*files, real_data / "search/nq_search_test.parquet"], "test")
    expected = Counter({path.stem: len(path.read_bytes().splitlines()) for path in files})
    assert Counter(task.kind for task in tasks) == expected + Counter(nq=3610)
    assert len({task.id for task in tasks}) == len(tasks)
    assert all(any(exact_match(answer, task.data) for answer in task.data) for task in tasks)
