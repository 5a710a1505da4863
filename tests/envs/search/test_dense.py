import json
import random
from concurrent.futures import ThreadPoolExecutor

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


def build(folder, encoder, indexed=TEXTS, width=32, kind="Flat"):
    import numpy as np

    path, embed = encoder
    (folder / "wiki-18.jsonl").write_text("".join(json.dumps({"contents": text}) + "\n" for text in TEXTS))
    vectors = np.stack([embed(f"passage: {text}")[:width] for text in indexed])
    index = faiss.index_factory(width, kind, faiss.METRIC_INNER_PRODUCT)
    index.train(vectors)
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


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"indexed": TEXTS[:-1]}, "59 vectors, but the corpus has 60"),
        ({"indexed": TEXTS[::-1]}, "not made from this corpus"),
        ({"width": 16}, "not made from this corpus"),
    ],
)
def test_a_mismatched_index_is_refused(folder, encoder, change, message):
    with pytest.raises(CraftError, match=message):
        build(folder, encoder, **change)[0].prepare()


def test_a_missing_encoder_and_half_an_index_are_refused(folder, encoder):
    env, _ = build(folder, encoder)
    with pytest.raises(CraftError, match=r"env\.dense\.encoder"):
        SearchQA(folder, retriever="dense", dense={"encoder": str(folder / "absent")}).prepare()
    path = folder / "e5_Flat.index"
    path.write_bytes(path.read_bytes()[:4000])
    with pytest.raises(CraftError, match="not a whole FAISS index"):
        env.prepare()
