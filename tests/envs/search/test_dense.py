import json
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from craft.envs.search import SearchQA
from craft.errors import CraftError

faiss = pytest.importorskip("faiss")
pytestmark = [pytest.mark.slow, pytest.mark.extras]

WORDS = [f"w{n}" for n in range(200)]
DRAW = random.Random(0)
TEXTS = [" ".join(DRAW.sample(WORDS, DRAW.randint(2, 6))) for _ in range(60)]


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    """A tiny BERT's folder, and E5's recipe for one unpadded text."""
    import torch
    from transformers import BertConfig, BertModel, BertTokenizer

    torch.manual_seed(0)
    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "query", "passage", ":", *WORDS]
    tokenizer = BertTokenizer(vocab={token: number for number, token in enumerate(tokens)})
    sizes = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 32}
    model = BertModel(BertConfig(vocab_size=len(tokens), **sizes)).eval()
    path = tmp_path_factory.mktemp("encoder")
    model.save_pretrained(path)
    tokenizer.save_pretrained(path)

    @torch.no_grad()
    def embed(text):
        mean = model(**tokenizer(text, return_tensors="pt")).last_hidden_state[0].mean(0)
        return (mean / mean.norm()).numpy()

    return path, embed


def build(folder, encoder, indexed=TEXTS, width=32, kind="Flat", drift=0.0):
    import numpy as np

    path, embed = encoder
    (folder / "wiki-18.jsonl").write_text("".join(json.dumps({"contents": text}) + "\n" for text in TEXTS))
    vectors = np.stack([embed(f"passage: {text}")[:width] for text in indexed])
    # Each vector turns away at random, to a cosine of about 1 / sqrt(1 + drift ** 2).
    vectors += np.random.default_rng(0).normal(0, drift / width**0.5, vectors.shape).astype(np.float32)
    index = faiss.index_factory(width, kind, faiss.METRIC_INNER_PRODUCT)
    index.train(vectors)
    if kind.startswith("IDMap"):
        index.add_with_ids(vectors[::-1], np.arange(len(vectors))[::-1])
    else:
        index.add(vectors)
    faiss.write_index(index, str(folder / "e5_Flat.index"))
    return SearchQA(folder, retriever="dense", dense={"encoder": str(path)}), vectors


@pytest.mark.parametrize("kind", ["Flat", "IVF1,Flat"])
def test_concurrent_searches_equal_a_plain_loop(folder, encoder, kind):
    env, vectors = build(folder, encoder, kind=kind)
    env.prepare()

    def look_up(query):
        play = env.play(env.tasks("test")[0])
        next(play)
        return [line.partition(": ")[2] for line in play.send(f"<search>{query}</search>").text.split("\n")]

    queries = [" ".join(WORDS[n : n + 1 + n % 7]) for n in range(40)]
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(look_up, queries))
    for query, lines in zip(queries, found, strict=True):
        best = (-vectors @ encoder[1](f"query: {query}")).argsort()[:3]
        assert lines[1:-1] == [TEXTS[number] for number in best]
    assert len(look_up("\ud800" + ":" * 5000)) == 5
    assert env.facts()["retriever"] == "dense"


def test_queries_that_wait_share_one_matrix_product(folder, encoder, monkeypatch):
    from craft.envs.search.corpus import Corpus
    from craft.envs.search.dense import DenseRetriever

    build(folder, encoder)
    dense = DenseRetriever(Corpus([folder / "wiki-18.jsonl"]), folder / "e5_Flat.index", str(encoder[0]), 3)
    search, usual, calls = dense._index.search, faiss.cvar.distance_compute_blas_threshold, []
    begun = threading.Event()

    def slow_search(queries, count):
        calls.append((len(queries), faiss.cvar.distance_compute_blas_threshold))
        begun.set()
        while len(calls) == 1 and len(dense._waiting) < 8:
            threading.Event().wait(0.01)
        return search(queries, count)

    monkeypatch.setattr(dense, "_index", SimpleNamespace(search=slow_search))
    with ThreadPoolExecutor(9) as pool:
        first = pool.submit(dense.search, WORDS[0])
        begun.wait()
        assert next(pool.map(dense.search, WORDS[:8])) == first.result()
    assert calls == [(1, usual), (8, 1)] and faiss.cvar.distance_compute_blas_threshold == usual


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"indexed": TEXTS[:-1]}, "59 vectors, but the corpus has 60"),
        ({"indexed": TEXTS[::-1]}, "not made from this corpus"),
        ({"indexed": TEXTS[::-1], "kind": "IVF1,Flat"}, "not made from this corpus"),
        ({"width": 16}, "another encoder.*16 numbers, not 32"),
    ],
)
def test_a_mismatched_index_is_refused(folder, encoder, change, message):
    with pytest.raises(CraftError, match=message):
        build(folder, encoder, **change)[0].prepare()


@pytest.mark.parametrize("kind", ["Flat", "IVF1,Flat", "IDMap,Flat", "HNSW8", "SQ4", "IVF1,SQ4"])
def test_a_related_encoder_is_told_from_rounding_and_compression(folder, encoder, kind):
    env, _ = build(folder, encoder, kind=kind, drift=0.005)
    env.prepare()
    assert env.facts()["retriever"] == "dense"
    with pytest.raises(CraftError, match=r"another encoder than env\.dense\.encoder=.*a cosine of 0\.[89]"):
        build(folder, encoder, kind=kind, drift=0.35)[0].prepare()


def test_a_missing_encoder_and_half_an_index_are_refused(folder, encoder):
    env, _ = build(folder, encoder)
    with pytest.raises(CraftError, match=r"env\.dense\.encoder"):
        SearchQA(folder, retriever="dense", dense={"encoder": str(folder / "absent")}).prepare()
    path = folder / "e5_Flat.index"
    path.write_bytes(path.read_bytes()[:4000])
    with pytest.raises(CraftError, match="not a whole FAISS index"):
        env.prepare()
