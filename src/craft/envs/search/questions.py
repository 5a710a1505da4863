"""Question files as tasks, and the exact match that scores an answer."""

import logging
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
from craft.files.literals import structure
from craft.files.tables import as_messages, as_text, column_name, read_rows

log = logging.getLogger(__name__)

# In order of preference. The nested ones are Search-R1's and verl-agent's.
_QUESTION = ("question", "questions", "query", "env_kwargs", "prompt")
_ANSWERS = (
    "reward_model",
    "golden_answers",
    "answers",
    "answer",
    "ground_truth",
    "env_kwargs",
    "possible_answers",
)
_NESTED_ANSWERS = ("ground_truth", "target", "text", "value", "answers", "answer")
# These add to the answers. `answer1` and `answer2` do not: they may be choices, of which one is wrong.
_ALIASES = {
    *("aliases", "alias", "answer_aliases", "answer_alias", "normalized_aliases", "normalizedaliases"),
    *(f"{kind}_answer{s}" for kind in ("accepted", "acceptable", "alternative") for s in ("s", "")),
    *(f"alias{gap}{number}" for gap in ("", "_") for number in range(1, 10)),
}
_SOURCE = ("data_source", "source", "dataset")
_SPLIT_NAMES = {"train", "dev", "val", "valid", "validation", "test"}

_ARTICLES = re.compile(r"\b(?:a|an|the)\b")
_NO_PUNCTUATION = str.maketrans("", "", string.punctuation)
_BEGINS_AS_STRUCTURE = re.compile(r"""(\[|\{|array\()[\[{\s]*(['"\u2018\u201c]|array\(|np\.)""")
_EXPORTED_NUMBER = re.compile(r"-?\d{1,30}(\.00?|(\.\d+)?[Ee]\+[0-4]\d)", re.ASCII)


def normalise(text: str) -> str:
    """SQuAD's normal form: lower case, without ASCII punctuation, articles or extra spaces."""
    return " ".join(_ARTICLES.sub(" ", text.lower().translate(_NO_PUNCTUATION)).split())


def exact_match(answer: str, accepted: Iterable[str]) -> bool:
    """A blank answer is wrong even where the accepted one, such as "The The", normalises to nothing."""
    answer = unicodedata.normalize("NFC", answer)  # As the accepted ones were when they were read.
    return bool(answer.strip()) and normalise(answer) in map(normalise, accepted)


def read_questions(paths: Sequence[Path], split: str) -> list[Task]:
    """One task for every row that has an answer to find. `Task.data` is the tuple of accepted answers."""
    tasks: list[Task] = []
    uses: Counter[str] = Counter()
    for path in paths:
        file_source, unanswerable = _file_source(path), 0
        rows = read_rows(path, _QUESTION, (*_ANSWERS, *_ALIASES, *_SOURCE, "id", "is_impossible"))
        for number, (where, row) in enumerate(rows, 1):
            question, answers = _question(row, where), _accepted(row, where)
            if not answers:
                unanswerable += 1
                continue
            source = next(filter(None, (as_text(row.get(n), "source", where) for n in _SOURCE)), file_source)
            source = source.lower().removeprefix("searchr1_")
            name = unique = f"{split}/{source}/{as_text(row.get('id'), 'id', where) or number}"
            while uses[unique]:
                uses[name] += 1
                unique = f"{name}#{uses[name]}"
            uses[unique] = 1
            template = f"{source}: {' '.join(normalise(question).split()[:3])}"
            tasks.append(Task(unique, question, source, template, answers, question=normalise(question)))
        if unanswerable:
            log.warning("%s: left out %d questions that it marks as having no answer.", path, unanswerable)
    return tasks


def _file_source(path: Path) -> str:
    """`nq.jsonl`, and FlashRAG's `nq/test.jsonl`, are both from nq."""
    stem = path.name.partition(".")[0]
    return path.absolute().parent.name if stem.lower() in _SPLIT_NAMES else stem


def _question(row: dict[str, Any], where: str) -> str:
    for name in _QUESTION:
        value = _field(row, name)
        if isinstance(value, str) and name in ("env_kwargs", "prompt"):
            value = as_messages(value, where) if name == "prompt" else structure(value, where)
        if name == "env_kwargs" and isinstance(value, dict):
            value = value.get("question")
        elif name == "prompt" and isinstance(value, list) and value and isinstance(value[-1], dict):
            # A chat, whose last message may have another trainer's instructions before the question.
            message = as_text(value[-1].get("content"), "question", where)
            value = message.partition("Question:")[2] or message
        if question := as_text(value, "question", where):
            return question
    raise CraftError(f"{where}: no question. The row has {_filled(row)}.")


def _field(fields: dict[str, Any], name: str) -> Any:
    """A flattened table has a dict as several columns, such as `answers.text`."""
    if name in fields:
        return fields[name]
    return {k.removeprefix(f"{name}."): v for k, v in fields.items() if k.startswith(f"{name}.")} or None


def _accepted(row: dict[str, Any], where: str) -> tuple[str, ...]:
    """Empty only for what SQuAD 2 marks as unanswerable: by a flag, or on the hub by empty spans."""
    try:
        if answers := _among(row, _ANSWERS, where, cells=True):
            return tuple(dict.fromkeys(answers))
    except RecursionError:
        raise CraftError(f"{where}: the answer is nested too deeply.") from None
    spans = _field(row, "answers")
    spans = structure(spans, where) if isinstance(spans, str) else spans
    if row.get("is_impossible") in (True, "True") or (isinstance(spans, dict) and "answer_start" in spans):
        return ()
    raise CraftError(f"{where}: no answer (golden_answers, answers or answer). The row has {_filled(row)}.")


def _among(fields: dict[str, Any], names: Sequence[str], where: str, cells: bool) -> list[str]:
    """The answers under the first of `names` that has any, and all aliases."""
    first = next(filter(None, (_answers(_field(fields, name), where, cells) for name in names)), [])
    aliases = [value for name, value in fields.items() if name in _ALIASES]
    return first + [answer for value in aliases for answer in _answers(value, where, cells)]


def _answers(value: Any, where: str, cells: bool) -> list[str]:
    """With `cells`, text may spell a structure. Inside a list it is only text."""
    if isinstance(value, str) and cells:
        value = _spelled(value.strip(), where)
    if isinstance(value, dict):
        return _among(
            {column_name(str(key)): item for key, item in value.items()}, _NESTED_ANSWERS, where, cells
        )
    if isinstance(value, list):
        return [answer for item in value for answer in _answers(item, where, cells=False)]
    return [text] if (text := as_text(value, "answer", where)) else []


def _spelled(cell: str, where: str) -> Any:
    if _EXPORTED_NUMBER.fullmatch(cell):
        # Pandas and spreadsheets write 1969 as 1969.0 or 1.969E+03, but a version may really be 2.0.
        return [Decimal(cell), cell]
    value = structure(cell, where, Decimal)
    if isinstance(value, str) and _BEGINS_AS_STRUCTURE.match(cell):
        raise CraftError(f'{where}: cannot read the answers {cell!r:.60}. Write a list as ["one", "two"].')
    return value


def _filled(row: dict[str, Any]) -> str:
    return ", ".join(name for name, value in row.items() if value not in (None, "", []))[:200] or "nothing"
