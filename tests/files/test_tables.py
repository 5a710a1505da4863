import csv
import datetime
import io
import json
import random

import openpyxl
import pyarrow
import pytest
from pyarrow import parquet

from craft.envs import Prompts
from craft.envs.search.corpus import read_passages
from craft.envs.search.questions import read_questions
from craft.errors import CraftError
from craft.files import grids
from craft.files.tables import read_whole_rows

ROWS = [
    {"Prompt": [{"role": "user", "content": 'It\'s "so"\nis it?'}] * 2, "Tests": {"in": [1.5]}, "a b": "x"},
    {"Prompt": [{"role": "user", "content": "Å"}], "Tests": {"in": [2.0, 3.0]}, "a b": "y"},
]
READ = [dict(zip(["prompt", "tests", "a_b"], row.values(), strict=True)) for row in ROWS]


def saved(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def table(rows, **options):
    csv.writer(text := io.StringIO(), **options).writerows(rows)
    return text.getvalue()


def workbook(change=lambda book: None, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    change(book)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def whole(path):
    rows = [task.data for task in Prompts(path, path, reward=lambda completions: []).tasks("train")]
    return [{"prompt": row.prompt, **row.columns} for row in rows]


def answers(path):
    return [task.data for task in read_questions([path], "test")]


def test_whole_rows_are_the_same_from_every_kind_of_file(tmp_path):
    grid = [["", *ROWS[0]], *([n, *map(str, row.values())] for n, row in enumerate(ROWS))]
    parquet.write_table(pyarrow.Table.from_pylist(ROWS), tmp_path / "a.parquet")
    saved(tmp_path, "a.jsonl", "\n".join(map(json.dumps, ROWS)))
    saved(tmp_path, "a.csv", table(grid))
    saved(tmp_path, "a.tsv", table(grid, delimiter="\t").encode("utf-16"))
    saved(tmp_path, "a.xlsx", workbook(notes=[["Read me"]], rows=[["Prompt"], [], *grid]))
    for path in tmp_path.iterdir():
        assert json.dumps(whole(path)) == json.dumps(READ), path.name


@pytest.mark.extras
def test_what_datasets_and_pandas_write(tmp_path):
    rows = pytest.importorskip("datasets").Dataset.from_list(ROWS)
    rows.to_csv(tmp_path / "a.csv")
    rows.to_pandas().to_csv(tmp_path / "b.tsv", sep="\t")
    rows.to_pandas().to_excel(tmp_path / "c.xlsx")
    assert [whole(path) for path in tmp_path.iterdir()] == [READ] * 3


def test_a_prompt_is_text_unless_it_is_messages(tmp_path):
    path = saved(tmp_path, "a.csv", 'prompt,n\n"[1, 2]",007\n"{""a"": 1}"')
    assert whole(path) == [{"prompt": "[1, 2]", "n": "007"}, {"prompt": '{"a": 1}', "n": ""}]
    with pytest.raises(CraftError, match="line 2: cannot read the messages"):
        whole(saved(tmp_path, "a.tsv", "prompt\tn\n[{'role': 'user', 'content': 'cut\t1"))


SPANS = [{"text": "Oslo", "answer_start": 0}, {"text": "Kristiania", "answer_start": 9}] * 2
SQUAD = {
    "data": [
        {
            "title": "Oslo",
            "paragraphs": [
                {"context": "Unasked.", "qas": []},
                {
                    "context": "A city.",
                    "qas": [
                        {"question": "q", "answers": SPANS},
                        {"question": "r", "answers": [], "is_impossible": True, "plausible_answers": SPANS},
                    ],
                },
            ],
        }
    ]
}
OSLO = {
    "squad.json": json.dumps(SQUAD),
    "hub-squad.csv": table(
        [
            ["question", "answers"],
            ["q", "{'text': array(['Oslo', 'Kristiania'], dtype=object), 'answer_start': array([0, 9])}"],
            ["r", "{'text': array([], dtype=object), 'answer_start': array([], dtype=int32)}"],
        ]
    ),
    "trivia.json": json.dumps(
        {"Data": [{"Question": "q", "Answer": {"Aliases": ["Kristiania", "Oslo"], "Value": "Oslo"}}]},
        indent=1,
    ),
    "flat.csv": "question,answer.value,answer.aliases\nq,Oslo,['Kristiania']",
    "musique.jsonl": '{"question": "q", "answer": "Oslo", "answer_aliases": ["Kristiania"]}',
    "aliases.csv": "Question,Answer,Alias 1,Alias 2\nq,Oslo,Kristiania,",
    "popqa.tsv": 'question\ts_aliases\tpossible_answers\nq\t["Norway"]\t["Oslo", "Kristiania"]',
    "verl.tsv": "prompt\treward_model\n[{'role': 'user', 'content': 'Question: q'}]\t"
    "{'ground_truth': {'target': array(['Oslo', 'Kristiania'], dtype=object)}, 'style': 'rule'}",
    "agent.tsv": "id\tenv_kwargs\n1\t{'question': 'q', 'ground_truth': ('Oslo', 'Kristiania')}",
    "titled.csv": "Questions\n\nquestion,answer,alias\nq,Oslo,Kristiania",
}


@pytest.mark.parametrize("name", OSLO)
def test_published_shapes_give_the_answer_and_its_aliases(tmp_path, name):
    (task,) = read_questions([saved(tmp_path, name, OSLO[name])], "test")
    assert (task.text, task.data) == ("q", ("Oslo", "Kristiania"))


def test_unanswerable_questions_are_counted(tmp_path, monkeypatch):
    said = []
    monkeypatch.setattr(
        "craft.envs.search.questions.log.warning", lambda text, *parts: said.append(text % parts)
    )
    answers(saved(tmp_path, "a.json", json.dumps(SQUAD)))
    assert "left out 1 questions" in said[0]


def test_a_workbook_reads_as_it_is_shown(tmp_path):
    def change(book):
        book["quiz"]["B5"].number_format = "0%"
        book["old"].sheet_state = "hidden"

    rows = [["question", "answer"], *(["q", cell] for cell in (1969.0, 0.1 + 0.2, True, 0.07, "a_x000D_\nb"))]
    path = saved(tmp_path, "a.xlsx", workbook(change, quiz=rows, old=rows))
    assert answers(path) == [("1969",), ("0.3",), ("True",), ("7%",), ("a\nb",)]


HEADER = ["question", "answer"]


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"train": [HEADER], "test": [HEADER]}, "the sheets train, test all have the columns"),
        ({"a": [["who", "what"]]}, "no sheet has a header"),
        ({"a": [HEADER, [], ["q", "#N/A"]]}, "sheet a, row 3: the formula under answer gives #N/A"),
        (
            {"a": [HEADER, ["q", datetime.date(1969, 7, 20)]]},
            "row 2: the answer is datetime.*Write it as text",
        ),
        ({"a": [HEADER, ["q", "=1+1"]]}, "row 2: no answer"),
    ],
)
def test_an_ambiguous_workbook_is_refused(tmp_path, sheets, message):
    with pytest.raises(CraftError, match=message):
        answers(saved(tmp_path, "a.xlsx", workbook(**sheets)))


def test_a_workbook_has_a_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(grids, "MAX_WORKBOOK_BYTES", 100)
    with pytest.raises(CraftError, match="unpacks to over 100 bytes"):
        answers(saved(tmp_path, "a.xlsx", workbook(a=[HEADER])))


@pytest.mark.parametrize(
    "texts",
    [
        ['"Six inch nails', "Otters", 'A foot is 12"'],
        ['"Heroes" is a song', '"Help"'],
        ['"Open', "never closed"],
    ],
)
def test_tsv_reads_the_same_with_and_without_quoting(tmp_path, texts):
    rows = [["text", "title"], *([text, "T"] for text in texts)]
    for content in ("\n".join(map("\t".join, rows)), table(rows, delimiter="\t")):
        assert list(read_passages([saved(tmp_path, "a.tsv", content)])) == [f'"T"\n{text}' for text in texts]


def test_long_cells_and_rows_with_only_a_title(tmp_path):
    long = "word\n" * 50_000 + "end"
    path = saved(tmp_path, "a.csv", table([["title", "text"], ["Stub"], ["Long", long]]))
    assert list(read_passages([path])) == ['"Stub"\n', f'"Long"\n{long}']
    path = saved(tmp_path, "a.json", json.dumps(SQUAD))
    assert list(read_passages([path])) == ['"Oslo"\nUnasked.', '"Oslo"\nA city.']
    with pytest.raises(CraftError, match="titles and no passage"):
        list(read_passages([saved(tmp_path, "a.jsonl", '{"title": "Oslo", "body": "A city."}')]))


@pytest.mark.parametrize("depth", [300, 900, 5000])
def test_deep_nesting_is_read_or_refused_clearly(tmp_path, depth):
    lists, wrappers = "[" * depth + '"x"' + "]" * depth, '{"a":[' * depth + '{"question": "q"}' + "]}" * depth
    for text in (f'{{"question": "q", "answer": {lists}}}', f'{{"question": {lists}}}', wrappers):
        try:
            assert answers(saved(tmp_path, "a.jsonl", text)) == [("x",)]
        except CraftError as error:
            assert "a.jsonl" in str(error) and "\n" not in str(error)


def test_damaged_files_give_rows_or_a_clear_error(tmp_path):
    dice, refused = random.Random(0), 0
    samples = {name: text.encode() for name, text in OSLO.items()} | {
        "a.xlsx": workbook(a=[HEADER, ["q", "x"]])
    }
    for name, content in list(samples.items()) * 25:
        start = dice.randrange(len(content))
        scrap = bytes(dice.choices(b"\"'[]{},;\t\n\r\0\xff\\1", k=dice.randrange(3)))
        path = saved(
            tmp_path, name, content[:start] + scrap + content[start + dice.choice([0, 1, 9, 9999]) :]
        )
        for read in (answers, lambda path: list(read_whole_rows(path, ["question"]))):
            try:
                read(path)
            except CraftError as error:
                assert name in str(error)
                refused += 1
    assert 0 < refused < 2 * 25 * len(samples)
