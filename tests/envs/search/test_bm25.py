import gzip
import io
import json
import math
import os
import random
import signal
import subprocess
import sys
import tarfile
from collections import Counter

import pytest

from craft.envs.search import bm25
from craft.envs.search.bm25 import BM25
from craft.envs.search.corpus import Corpus
from craft.errors import CraftError


def write(path, texts):
    path.write_text("".join(json.dumps({"id": n, "contents": text}) + "\n" for n, text in enumerate(texts)))
    return path


def search(path, query):
    return BM25(Corpus([path]), top_k=3).search(query)


def tarred(*contents):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        folder = tarfile.TarInfo("dump")
        folder.type = tarfile.DIRTYPE
        archive.addfile(folder)
        for number, content in enumerate(contents):
            member = tarfile.TarInfo(f"dump/{number}.jsonl")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


def test_ranking_equals_a_plain_loop(tmp_path):
    draw, words = random.Random(0), [f"w{n}" for n in range(60)]
    weights = [1 / rank for rank in range(1, 61)]
    documents = [[f"d{n}", *draw.choices(words, weights, k=draw.randint(3, 30))] for n in range(600)]
    index = BM25(Corpus([write(tmp_path / "c.jsonl", map(" ".join, documents))]), top_k=3)
    frequency = Counter(word for document in documents for word in set(document))
    mean_length = sum(map(len, documents)) / len(documents)

    def score(document, query):
        damping = 1.2 * (0.25 + 0.75 * len(document) / mean_length)
        return sum(
            math.log(1 + (len(documents) - frequency[word] + 0.5) / (frequency[word] + 0.5))
            * (2.2 * document.count(word) / (document.count(word) + damping))
            for word in query
        )

    for _ in range(40):
        query = draw.sample(words, draw.randint(1, 5))
        found = [score(text.split(), query) for text in index.search(" ".join(query))]
        best = sorted((score(document, query) for document in documents), reverse=True)[:3]
        assert found == pytest.approx(best, abs=2e-4)


def test_equal_scores_come_in_corpus_order(tmp_path):
    path = write(tmp_path / "c.jsonl", [f"same n{n}" for n in range(3000)])
    assert search(path, "same") == ["same n0", "same n1", "same n2"]


def test_queries_are_words_and_never_syntax(folder, passages):
    index = BM25(Corpus([folder / "wiki-18.jsonl"]), top_k=3)
    for query in ("-france", "NOT france", 'title:"france', "(france^9 AND nothing", "FRANCE*"):
        assert index.search(query) == [passages[0]]
    assert index.search("rontgen prizes") == [passages[1]]
    assert index.search("*") == index.search("the") == index.search("unheard") == []


@pytest.mark.parametrize(
    "save",
    [
        gzip.compress,
        tarred,
        lambda content: gzip.compress(tarred(content)),
        lambda content: content.decode().replace("\n", "\r\n\r\n").encode("utf-16"),
        lambda content: b"\xef\xbb\xbf" + content.replace(b"contents", b"Contents"),
    ],
    ids=["gzip", "tar", "tar in gzip", "utf-16", "bom"],
)
def test_a_corpus_reads_the_same_however_it_was_saved(folder, passages, save):
    (folder / "other.jsonl.gz").write_bytes(save((folder / "wiki-18.jsonl").read_bytes()))
    corpus = Corpus([folder / "other.jsonl.gz"])
    assert list(corpus) == [corpus[n] for n in range(len(corpus))] == passages
    assert corpus.digest == Corpus([folder / "wiki-18.jsonl"]).digest


def test_a_title_column_is_shown_once(tmp_path):
    (tmp_path / "a.tsv").write_text("id\ttext\ttitle\n1\tOslo is a city.\tOslo\n")
    (tmp_path / "b.csv").write_text('title;contents\nRome;A city.\nBern;"""Bern""\nA city."\n')
    corpus = Corpus([tmp_path / "a.tsv", tmp_path / "b.csv"])
    assert list(corpus) == ['"Oslo"\nOslo is a city.', '"Rome"\nA city.', '"Bern"\nA city.']


ROW = b'{"id": 0, "contents": "text"}\n'


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\n", "has no rows"),
        (ROW + b'{"id": 1}', "line 2: no passage"),
        (ROW + ROW[:-6], "line 2: not JSON"),
        (tarred(ROW, ROW), "several files"),
        (tarred(), "holds no file"),
        (tarred(ROW * 100)[: 1024 + 50 * len(ROW)], "Cannot read"),
        (gzip.compress(tarred(ROW * 5000))[:-150], "Cannot read"),
    ],
    ids=["empty", "no text", "cut line", "two members", "no member", "cut tar", "cut gzip"],
)
def test_a_bad_corpus_is_refused_every_time(tmp_path, content, message):
    (tmp_path / "c.jsonl").write_bytes(content)
    for _ in range(2):
        with pytest.raises(CraftError, match=message):
            Corpus([tmp_path / "c.jsonl"])


def test_the_index_is_built_once_and_follows_the_corpus(tmp_path, monkeypatch):
    builds, build = [], bm25._build
    monkeypatch.setattr(bm25, "_build", lambda *arguments: builds.append(build(*arguments)))
    path = write(tmp_path / "c.jsonl", ["red fox"])
    assert search(path, "fox") == search(path, "fox") == ["red fox"]
    assert len(builds) == 1
    before = path.stat()
    os.utime(write(path, ["red hen"]), ns=(before.st_atime_ns, before.st_mtime_ns))
    assert (search(path, "fox"), search(path, "hen"), len(builds)) == ([], ["red hen"], 2)
    monkeypatch.setattr(bm25, "_VERSION", -1)
    assert (search(path, "hen"), len(builds)) == (["red hen"], 3)


@pytest.mark.parametrize(
    "pattern", ["bm25/*.idx", "bm25/meta.json", "bm25/.manifest.json", "passages/texts", "passages/offsets"]
)
@pytest.mark.parametrize("harm", ["delete", "empty", "overwrite"])
def test_a_damaged_index_is_rebuilt(folder, passages, pattern, harm):
    path = folder / "wiki-18.jsonl"
    search(path, "france")
    victim = next(Corpus([path]).folder.glob(pattern))
    size = victim.stat().st_size
    victim.unlink()  # tantivy's threads may still have it mapped, and a cut in place would kill the process.
    if harm != "delete":
        victim.write_bytes(b"\xff" * size * (harm == "overwrite"))
    assert search(path, "france") == [passages[0]]


def test_an_unwritable_cache_is_named(folder, monkeypatch):
    monkeypatch.setenv("CRAFT_CACHE", str(folder / "test.parquet"))
    with pytest.raises(CraftError, match="CRAFT_CACHE"):
        Corpus([folder / "wiki-18.jsonl"])


RANK = """
import os, signal, sys
from pathlib import Path
from craft.envs.search import bm25, corpus

def build(*arguments, real=bm25._build):
    print("built", flush=True)
    real(*arguments)
    if sys.argv[2] == "die":
        os.kill(os.getpid(), signal.SIGKILL)

bm25._build = build
print(bm25.BM25(corpus.Corpus([Path(sys.argv[1])]), 1).search("n1234")[0])
"""


@pytest.mark.slow
def test_after_a_killed_build_one_of_three_ranks_builds(tmp_path):
    command = [sys.executable, "-c", RANK, write(tmp_path / "c.jsonl", [f"n{n}" for n in range(20_000)])]
    assert subprocess.run([*command, "die"], capture_output=True).returncode == -signal.SIGKILL
    ranks = [subprocess.Popen([*command, "live"], stdout=subprocess.PIPE, text=True) for _ in range(3)]
    assert sorted(rank.communicate(timeout=120)[0] for rank in ranks) == ["built\nn1234\n", *["n1234\n"] * 2]
