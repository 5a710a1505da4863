"""Question files as tasks, and the exact match that scores an answer."""

import ast
import json
import re
import string
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from craft.episode import Task
from craft.errors import CraftError
from craft.files.tables import as_text, read_rows

# In order of preference. The nested ones are Search-R1's and verl-agent's.
_QUESTION = ("question", "questions", "query", "env_kwargs", "prompt")
_ANSWERS = ("reward_model", "golden_answers", "answers", "answer", "ground_truth", "env_kwargs")
_NESTED_ANSWERS = ("ground_truth", "target", "text")
_SOURCE = ("data_source", "source", "dataset")
_SPLIT_NAMES = {"train", "dev", "val", "valid", "validation", "test"}

_ARTICLES = re.compile(r"\b(?:a|an|the)\b")
_NO_PUNCTUATION = str.maketrans("", "", string.punctuation)
_QUOTED = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_PRINTED_LIST = re.compile(rf"\[\s*(?:(?:{_QUOTED})[\s,]*)+\]")
_EXPORTED_NUMBER = re.compile(r"-?\d{1,30}(\.00?|(\.\d+)?[Ee]\+[0-4]\d)", re.ASCII)


def normalise(text: str) -> str:
    """SQuAD's normal form: lower case, without ASCII punctuation, articles or extra spaces."""
    return " ".join(_ARTICLES.sub(" ", text.lower().translate(_NO_PUNCTUATION)).split())


def exact_match(answer: str, accepted: Iterable[str]) -> bool:
    """A blank answer is wrong even where the accepted one, such as "The The", normalises to nothing."""
    answer = unicodedata.normalize("NFC", answer)  # As the accepted ones were when they were read.
    return bool(answer.strip()) and normalise(answer) in map(normalise, accepted)


def read_questions(paths: Sequence[Path], split: str) -> list[Task]:
    """One task for every row. `Task.data` is the tuple of accepted answers."""
    tasks: list[Task] = []
    uses: Counter[str] = Counter()
    for path in paths:
        file_source = _file_source(path)
        for number, (where, row) in enumerate(read_rows(path, _QUESTION, (*_ANSWERS, *_SOURCE, "id")), 1):
            question, answers = _question(row, where), _accepted(row, where)
            source = next(filter(None, (as_text(row.get(n), "source", where) for n in _SOURCE)), file_source)
            source = source.lower().removeprefix("searchr1_")
            name = unique = f"{split}/{source}/{as_text(row.get('id'), 'id', where) or number}"
            while uses[unique]:
                uses[name] += 1
                unique = f"{name}#{uses[name]}"
            uses[unique] = 1
            template = f"{source}: {' '.join(normalise(question).split()[:3])}"
            tasks.append(Task(unique, question, source, template, answers))
    return tasks


def _file_source(path: Path) -> str:
    """`nq.jsonl`, and FlashRAG's `nq/test.jsonl`, are both from nq."""
    stem = path.name.partition(".")[0]
    return path.absolute().parent.name if stem.lower() in _SPLIT_NAMES else stem


def _question(row: dict[str, Any], where: str) -> str:
    for name in _QUESTION:
        value = row.get(name)
        if name == "env_kwargs" and isinstance(value, dict):
            value = value.get("question")
        elif name == "prompt" and isinstance(value, list) and value and isinstance(value[-1], dict):
            # A chat, whose last message may have another trainer's instructions before the question.
            message = as_text(value[-1].get("content"), "question", where)
            value = message.partition("Question:")[2] or message
        if question := as_text(value, "question", where):
            return question
    raise CraftError(f"{where}: no question. The row has {_filled(row)}.")


def _accepted(row: dict[str, Any], where: str) -> tuple[str, ...]:
    for name in _ANSWERS:
        value = row.get(name)
        while isinstance(value, dict):
            value = next((value[key] for key in _NESTED_ANSWERS if key in value), None)
        if isinstance(value, str):
            value = _listed(value.strip(), where)
        items = value if isinstance(value, list) else [value]
        if answers := tuple(filter(None, (as_text(item, "answer", where) for item in items))):
            return answers
    raise CraftError(f"{where}: no answer (golden_answers, answers or answer). The row has {_filled(row)}.")


def _listed(cell: str, where: str) -> Any:
    """A list that was saved as text, by a JSON writer, Python or NumPy. Other text is one answer."""
    if _EXPORTED_NUMBER.fullmatch(cell):
        # Pandas and spreadsheets write 1969 as 1969.0 or 1.969E+03, but a version may really be 2.0.
        return [Decimal(cell), cell]
    if not cell.startswith("["):
        return cell
    try:
        return json.loads(cell, parse_float=Decimal)
    except (ValueError, RecursionError):
        if not re.match(r"""\[\s*['"\u2018\u201c]""", cell):
            return cell
    try:
        if _PRINTED_LIST.fullmatch(cell):
            # One string at a time: NumPy prints no commas, and Python would join the neighbours.
            return [ast.literal_eval(quoted) for quoted in re.findall(_QUOTED, cell)]
    except (ValueError, SyntaxError):
        pass
    raise CraftError(f'{where}: cannot read the answers {cell!r:.60}. Write a list as ["one", "two"].')


def _filled(row: dict[str, Any]) -> str:
    return ", ".join(name for name, value in row.items() if value not in (None, "", []))[:200] or "nothing"
