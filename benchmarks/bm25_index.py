"""Build and query Search-QA's BM25 index on generated passages, and extrapolate to wiki-18.

    python benchmarks/bm25_index.py

Passages have a title and 100 words, drawn from a Zipf law over two million. A query is eight words
of one passage.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

WIKI_18 = 21_015_324
VOCABULARY = 2_000_000
COMMONEST = ("the", "of", "and", "in", "to", "a", "was", "is", "for", "as", "on", "by", "with", "that", "at")
QUERIES = 200
COLUMNS = ("build s", "heap MB", "resident MB", "disk MB", "median ms", "p95 ms")


def vocabulary(random: np.random.Generator) -> np.ndarray:
    """As in English, rarer words are longer: a passage comes to about 640 characters.

    A row is a space, the word, and zeros to fill it.
    """
    lengths = np.clip(np.log10(np.arange(1, VOCABULARY + 1)) + 3, 3, 10).astype(int)
    letters = random.integers(ord("a"), ord("z") + 1, (VOCABULARY, 10), dtype=np.uint8)
    letters[np.arange(10) >= lengths[:, None]] = 0
    letters.view("S10")[: len(COMMONEST), 0] = COMMONEST
    return np.insert(letters, 0, ord(" "), axis=1)


def generate(folder: Path, size: int, words: np.ndarray, random: np.random.Generator) -> None:
    queries = []
    with (folder / "corpus.jsonl").open("w") as corpus:
        for start in range(0, size, 10_000):
            # Log-uniform ranks: the chance of rank r falls as 1 / r.
            ranks = (VOCABULARY ** random.random((min(10_000, size - start), 102))).astype(int) - 1
            for number, row in enumerate(words.take(ranks, axis=0), start):
                passage = row.tobytes().translate(None, b"\0").decode()
                first, second, text = passage.split(maxsplit=2)
                contents = f'\\"{first} {second}\\"\\n{text}'
                corpus.write(f'{{"id": "{number}", "contents": "{contents}"}}\n')
                if number % max(1, size // QUERIES) == 0:
                    queries.append(" ".join(passage.split()[:8]))
    (folder / "queries.json").write_text(json.dumps(queries))


def build_ours(folder: Path):
    from craft.envs.search.bm25 import BM25
    from craft.envs.search.corpus import Corpus

    return BM25(Corpus([folder / "corpus.jsonl"]), top_k=3).search


def build_bm25s(folder: Path):
    import bm25s
    import Stemmer

    def tokenize(texts, **options):
        return bm25s.tokenize(texts, stopwords="en", stemmer=stemmer, show_progress=False, **options)

    def search(query):
        return index.retrieve(tokenize([query], return_ids=False), texts, k=3, show_progress=False)

    stemmer, index = Stemmer.Stemmer("english"), bm25s.BM25(k1=1.2, b=0.75)
    with (folder / "corpus.jsonl").open() as corpus:
        texts = [json.loads(line)["contents"] for line in corpus]
    index.index(tokenize(texts), show_progress=False)
    index.save(os.environ["CRAFT_CACHE"], corpus=texts, show_progress=False)
    return search


def work(side: str, folder: Path) -> None:
    started = time.perf_counter()
    search = {"craft": build_ours, "bm25s": build_bm25s}[side](folder)
    build, latencies = time.perf_counter() - started, []
    for query in json.loads((folder / "queries.json").read_text()):
        started = time.perf_counter()
        search(query)
        latencies.append(1000 * (time.perf_counter() - started))
    print(json.dumps([build, statistics.median(latencies), float(np.percentile(latencies, 95))]))


def measure(side: str, folder: Path) -> np.ndarray:
    """In a process of its own. Heap is resident memory less mapped files, which the system can evict."""
    cache, heap, resident = folder / side, 0, 0
    command = [sys.executable, __file__, "--worker", side, "--scratch", str(folder)]
    worker = psutil.Popen(command, env={**os.environ, "CRAFT_CACHE": str(cache)}, stdout=subprocess.PIPE)
    while worker.poll() is None:
        memory = worker.memory_info()
        heap, resident = max(heap, memory.rss - getattr(memory, "shared", 0)), max(resident, memory.rss)
        time.sleep(0.02)
    if worker.returncode:
        sys.exit(f"{side} failed")
    build, median, p95 = json.loads(worker.stdout.read())
    disk = sum(path.stat().st_size for path in cache.rglob("*") if path.is_file())
    return np.array([build, heap / 1e6, resident / 1e6, disk / 1e6, median, p95])


def show(label: str, size: int, figures: np.ndarray) -> None:
    print(f"{label:<14}{size:>12,}" + "".join(f"{figure:>13,.1f}" for figure in figures), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sizes", type=int, nargs=2, default=[100_000, 1_000_000])
    parser.add_argument("--scratch", type=Path, help="a folder on disk, with 2 kB free for each passage")
    parser.add_argument(
        "--bm25s", action="store_true", help="also run that in-memory library, on the smaller"
    )
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        return work(options.worker, options.scratch)
    small, large = options.sizes
    if not 3 <= small < large:
        parser.error("--sizes takes a smaller and then a larger number")
    random = np.random.default_rng(0)
    words, results = vocabulary(random), {}
    print(f"{'':<14}{'passages':>12}" + "".join(f"{column:>13}" for column in COLUMNS))
    for size in (small, large):
        with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
            generate(Path(scratch), size, words, random)
            if options.bm25s and size == small:
                show("bm25s", size, measure("bm25s", Path(scratch)))
            results[size] = measure("craft", Path(scratch))
            show("craft", size, results[size])
    slope = np.maximum(results[large] - results[small], 0) / (large - small)
    show("extrapolated", WIKI_18, results[large] + slope * (WIKI_18 - large))
    print("The last row extends the line through craft's two rows. That overstates the heap, because")
    print("the writer's buffer is capped at 512 MB, and assumes that the index fits in the page cache.")


if __name__ == "__main__":
    main()
