"""The Search-QA episode: search any number of times, then answer once."""

import importlib.util
import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveFloat

from craft.envs.base import Action, Environment, Observation, Play
from craft.envs.reply import without_reasoning
from craft.envs.search import sources
from craft.envs.search.bm25 import BM25
from craft.envs.search.client import RetrievalClient, endpoint
from craft.envs.search.corpus import Corpus
from craft.envs.search.questions import exact_match, read_questions
from craft.episode import Task
from craft.errors import CraftError
from craft.files.finding import Paths, find

_TAG = re.compile(r"<(/?)(search|answer)>", re.IGNORECASE | re.ASCII)
_MAX_QUERY_CHARACTERS = 1000
_REMEMBERED_QUERIES = 4096  # Siblings often ask the same thing.
_PROBES = 8

NOTHING_FOUND = "<information>\nNo passage matches.\n</information>"
NO_ACTION = "That reply held neither a search nor an answer."
_NOT_E5 = (
    "Passages come from BM25, but the published results used the E5 retriever, so scores will not compare "
    "with the published ones. For E5, use env=search with env.retriever=dense or server."
)


class Server(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)
    url: str | None = None
    timeout: PositiveFloat = 60.0
    retries: Annotated[int, Field(ge=0, le=1000)] = 5


class Dense(BaseModel):
    model_config = ConfigDict(extra="forbid")
    index: Path | None = None
    encoder: str = "intfloat/e5-base-v2"


@dataclass(frozen=True)
class _Retriever:
    search: Callable[[str], list[str]]
    corpus: Corpus | None = None


def _first_block(text: str) -> tuple[str, str]:
    """The first tag to close, and what it holds. Two empty strings if it never opened."""
    starts: dict[str, int] = {}
    for tag in _TAG.finditer(text):
        name = tag[2].lower()
        if tag[1]:
            return (name, text[starts[name] : tag.start()].strip()) if name in starts else ("", "")
        starts[name] = tag.end()
    return "", ""


class SearchQA(Environment):
    """The Search-QA benchmark. The model searches passages and then answers, and an exact match pays 1.

    The arguments are the keys of `env=search`, which docs/reference/keys.md explains. `questions`, `server`
    and `dense` are dicts of the keys below those names.
    """

    stop = ("</search>", "</answer>")

    def __init__(
        self,
        data_dir: Path | None = None,
        questions: dict[str, Paths | None] | None = None,
        corpus: Paths | None = None,
        retriever: Literal["bm25", "server", "dense"] = "bm25",
        top_k: Annotated[int, Field(ge=1, le=100)] = 3,
        threads: NonNegativeInt = 32,
        server: Server | None = None,
        dense: Dense | None = None,
        passages: Literal["text", "json"] = "text",
    ) -> None:
        self.threads = threads
        self._data_dir = data_dir and Path(data_dir).expanduser()
        self._questions = {**dict.fromkeys(sources.QUESTIONS), **(questions or {})}
        self.published_splits = not any(self._questions.values())
        self._corpus, self._kind, self._top_k = corpus, retriever, top_k
        self._server, self._dense = Server.model_validate(server or {}), Dense.model_validate(dense or {})
        self._passages = passages
        self._tasks: dict[str, list[Task]] = {}
        self._retriever: _Retriever | None = None
        for split, names in self._questions.items():
            if names is None and split not in sources.QUESTIONS:
                raise CraftError(f"env.questions.{split} names no file.")
        if retriever == "server":
            endpoint(self._server.url or "")
        elif self._server.url:
            raise CraftError(f"env.server.url is set, but env.retriever is {retriever}. Set it to server.")
        if retriever != "dense" and self._dense != Dense():
            raise CraftError(f"env.dense is set, but env.retriever is {retriever}. Set it to dense.")

    def prepare(self) -> None:
        if self._kind == "dense" and not importlib.util.find_spec("faiss"):
            raise CraftError("env.retriever=dense needs FAISS: install this package with its dense extra.")
        if self._data_dir and not self._data_dir.is_dir():
            raise CraftError(f"env.data_dir: no folder at {self._data_dir.absolute()}.")
        # A folder may hold one split alone, for evaluation. The other is refused when it is asked for.
        splits = [split for split in self._questions if self._offers(split)] or list(self._questions)
        for split in splits:  # Users' own files first: a mistake in them should not wait for a download.
            if self._questions[split] is not None:
                self.tasks(split)
        needed = [sources.QUESTIONS[split] for split in splits if self._questions[split] is None]
        if self._kind != "server" and self._corpus is None:
            needed.append(sources.CORPUS)
        if self._kind == "dense" and self._dense.index is None:
            needed.append(sources.DENSE_INDEX)
        sources.fetch(needed, self._data_dir)
        questions = [task.text for split in splits for task in self.tasks(split)[:_PROBES]]
        if self._retriever is None or self._kind == "server":
            self._retriever = self._open_retriever(questions)

    def tasks(self, split: str) -> Sequence[Task]:
        if split not in self._questions:
            raise CraftError(
                f"Search-QA has no split {split!r}, only {', '.join(self._questions)}. "
                f"Add it with +env.questions.{split}=FILE."
            )
        if split not in self._tasks:
            default = sources.QUESTIONS.get(split, "")
            files = self._files(self._questions[split], default, f"env.questions.{split}")
            self._tasks[split] = read_questions(files, split)
        return self._tasks[split]

    def parse(self, response: str) -> Action:
        """As in SDAR, a reply that opens a second action, even in its reasoning, is played but malformed."""
        name, inside = _first_block(without_reasoning(response))
        if not name:
            return Action("", valid=False)
        opened = sum(not tag[1] for tag in _TAG.finditer(response))
        return Action(f"<{name}>{inside}</{name}>", valid=opened == 1)

    def play(self, task: Task) -> Play:
        seen = ""
        while True:
            name, inside = _first_block((yield Observation(seen)))
            if name == "answer":
                correct = exact_match(inside, task.data)
                yield Observation("", reward=float(correct), done=True, success=correct)
                return
            seen = self._information(inside) if name else NO_ACTION

    def facts(self) -> dict[str, str]:
        facts = {"retriever": self._kind, "top_k": str(self._top_k)}
        if self._kind != "server" and (corpus := self._opened().corpus):
            facts["corpus"] = f"{len(corpus)} passages, {corpus.digest}"
        if self._passages != "text":  # Runs from before this key have no such fact.
            facts["passages"] = self._passages
        return facts

    def caveats(self) -> list[str]:
        return [_NOT_E5] if self._kind == "bm25" else []

    def _information(self, query: str) -> str:
        query = _plain(query)
        passages = self._opened().search(query) if query else []
        listed = "\n".join(f"Doc {number}: {passage}" for number, passage in enumerate(passages, 1))
        if not passages:
            return NOTHING_FOUND
        shown = json.dumps({"result": f"{listed}\n"}) if self._passages == "json" else f"\n{listed}\n"
        return f"<information>{shown}</information>"

    def _offers(self, split: str) -> bool:
        if self._questions[split] is not None or self._data_dir is None:
            return True
        return sources.published(sources.QUESTIONS[split], self._data_dir).is_file()

    def _files(self, names: Paths | None, default: str, key: str) -> list[Path]:
        if names is not None:
            return find(names, self._data_dir, key)
        sources.fetch([default], self._data_dir)
        return [sources.published(default, self._data_dir)]

    def _opened(self) -> _Retriever:
        if self._retriever is None:
            self.prepare()
        assert self._retriever is not None
        return self._retriever

    def _open_retriever(self, questions: list[str]) -> _Retriever:
        remembering = lru_cache(_REMEMBERED_QUERIES)
        if self._kind == "server":
            server = self._server
            client = RetrievalClient(
                server.url or "", self._top_k, server.timeout, server.retries, self.threads
            )
            client.probe([_plain(question) for question in questions])
            return _Retriever(client.search)
        files = self._files(self._corpus, sources.CORPUS, "env.corpus")
        if self._kind == "bm25":
            corpus = Corpus(files)
            return _Retriever(remembering(BM25(corpus, self._top_k).search), corpus)
        from craft.envs.search.dense import DenseRetriever  # Imports torch.

        index, *others = self._files(self._dense.index, sources.DENSE_INDEX, "env.dense.index")
        if others:
            raise CraftError(f"env.dense.index must name one file, not {len(others) + 1}.")
        corpus = Corpus(files)
        dense = DenseRetriever(corpus, index, self._dense.encoder, self._top_k)
        return _Retriever(remembering(dense.search), corpus)


def _plain(query: str) -> str:
    """One line of bounded length, with no control character or lone surrogate to upset a retriever."""
    return " ".join(re.sub(r"[\x00-\x1f\ud800-\udfff]", " ", query[:_MAX_QUERY_CHARACTERS]).split())
