"""Core-seconds for a dense query, scaled to wiki-18: python benchmarks/dense_search.py

A flat index costs the same for any vectors, so these are random, and the encoder is left out.
"""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import faiss
import numpy as np

from craft.envs.search import dense

WIKI_18 = 21_000_000
VECTORS = np.random.default_rng(0).random((20_000, 768), dtype=np.float32)


class WithoutEncoder(dense.DenseRetriever):
    def _embed(self, texts):
        return VECTORS[: len(texts)]

    def _matches_corpus(self):
        return True


with TemporaryDirectory() as folder, patch.object(dense, "AutoModel"), patch.object(dense, "AutoTokenizer"):
    index, path = faiss.IndexFlatIP(VECTORS.shape[1]), Path(folder, "flat.index")
    index.add(VECTORS)
    faiss.write_index(index, str(path))
    retriever = WithoutEncoder([""] * len(VECTORS), path, "", top_k=3)
    for threads in (1, 32):
        queries, start = [""] * 32 * threads, time.process_time()
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(retriever.search, queries))
        seconds = (time.process_time() - start) / len(queries) * WIKI_18 / len(VECTORS)
        print(f"{threads} at once: {seconds:.2f} core-seconds a query")
