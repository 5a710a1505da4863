"""E5 queries against a FAISS index whose vector n is passage n, as in Search-R1's `e5_Flat.index`."""

import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from transformers import AutoModel, AutoTokenizer

from craft.envs.search.corpus import Corpus
from craft.errors import CraftError, EnvironmentUnavailable
from craft.files.hub import wait_out_rate_limits

_MAX_TOKENS = 256
_CHECKED_PASSAGES = 16
# In cosine. Half precision costs a vector far less, and an encoder that is merely related far more.
_SAME_ENCODER_SLACK = 0.02
# From this many queries on, one matrix product is cheaper than a pass over the vectors for each.
_BLAS_QUERIES = 4


class DenseRetriever:
    def __init__(self, corpus: Corpus, index: Path, encoder: str, top_k: int) -> None:
        import faiss

        try:
            # Mapped, so that the ranks of a machine share one copy of the vectors.
            self._index = faiss.read_index(str(index), faiss.IO_FLAG_MMAP_IFC | faiss.IO_FLAG_READ_ONLY)
        except RuntimeError as error:
            raise CraftError(
                f"{index} is not a whole FAISS index. Search-R1's comes in two parts: join them with `cat "
                "part_aa part_ab > e5_Flat.index`."
            ) from error
        if self._index.ntotal != len(corpus):
            raise CraftError(
                f"{index} has {self._index.ntotal:,} vectors, but the corpus has {len(corpus):,} passages. "
                "Set env.corpus to the files that the index was made from."
            )
        wait_out_rate_limits()
        try:
            self._tokenizer: Any = AutoTokenizer.from_pretrained(encoder)
            self._model: Any = AutoModel.from_pretrained(encoder, dtype=torch.float32).eval()
        except (OSError, ValueError) as error:
            raise CraftError(
                f"Cannot load the encoder {encoder}. Offline, set env.dense.encoder to its folder. ({error})"
            ) from error
        self._corpus, self._top_k = corpus, top_k
        self._waiting: deque[tuple[str, Future[list[str]]]] = deque()
        self._worker = ThreadPoolExecutor(1)
        self._last_seconds = 0.0
        self._check_origin(index, encoder)

    def search(self, query: str) -> list[str]:
        """A flat index reads every vector for each call, so the queries that wait meanwhile go together."""
        found: Future[list[str]] = Future()
        self._waiting.append((query, found))
        self._worker.submit(self._answer_waiting)
        return found.result()

    def _answer_waiting(self) -> None:
        if not self._waiting:
            return
        time.sleep(self._last_seconds / 20)  # For the threads just answered to bring their next queries.
        batch, start = [self._waiting.popleft() for _ in range(len(self._waiting))], time.monotonic()
        try:
            rows = self._nearest(self._embed([f"query: {query}" for query, _ in batch]))
            self._last_seconds = time.monotonic() - start
            results = [[self._corpus[number] for number in row.tolist() if number >= 0] for row in rows]
        except Exception as error:
            for _, found in batch:
                found.set_exception(EnvironmentUnavailable(f"The dense retriever failed: {error!r}"))
        else:
            for (_, found), passages in zip(batch, results, strict=True):
                found.set_result(passages)

    def _nearest(self, queries: NDArray[np.float32]) -> NDArray[np.int64]:
        import faiss

        # Left alone, FAISS 1.16 turns to BLAS only at 167 of E5's queries.
        usual = faiss.cvar.distance_compute_blas_threshold
        faiss.cvar.distance_compute_blas_threshold = 1 if len(queries) >= _BLAS_QUERIES else usual
        try:
            return self._index.search(queries, self._top_k)[1]
        finally:
            faiss.cvar.distance_compute_blas_threshold = usual

    def _embed(self, texts: list[str]) -> NDArray[np.float32]:
        inputs = self._tokenizer(
            texts, max_length=_MAX_TOKENS, truncation=True, padding=True, return_tensors="pt"
        )
        with torch.inference_mode(), torch.autocast("cpu", enabled=False):
            states = self._model(**inputs).last_hidden_state
            # The sum has the direction of E5's mean over tokens.
            pooled = (states * inputs["attention_mask"].unsqueeze(-1)).sum(dim=1)
            return torch.nn.functional.normalize(pooled, dim=-1).numpy()

    def _check_origin(self, index: Path, encoder: str) -> None:
        """Encodes a spread of passages afresh, and sets them against their stored vectors."""
        numbers = np.unique(np.linspace(0, len(self._corpus) - 1, _CHECKED_PASSAGES).astype(np.int64))
        fresh = self._embed([f"passage: {self._corpus[number]}" for number in numbers.tolist()])
        other_encoder = f"{index} was made by another encoder than env.dense.encoder={encoder}"
        remedy = "Name the encoder that made it, or build the index again."
        if fresh.shape[1] != self._index.d:
            raise CraftError(
                f"{other_encoder}: its vectors have {self._index.d} numbers, not {fresh.shape[1]}. {remedy}"
            )
        try:
            stored = _unit(_stored_vectors(self._index, numbers))
        except RuntimeError as error:
            raise CraftError(
                f"{index} cannot give back a vector for each passage's number, so it cannot be checked. "
                "Set env.dense.index to a Flat, IVF or HNSW index whose vector n is passage n."
            ) from error
        similarity = fresh @ stored.T
        own = similarity.diagonal()
        if np.mean(own >= similarity.max(axis=1) - 1e-6) < 0.75:
            raise CraftError(
                f"{index} was not made from this corpus, in this order, by {encoder}. "
                "Check env.corpus, env.dense.index and env.dense.encoder."
            )
        expected = (fresh * _unit(_as_stored(self._index, fresh))).sum(axis=1)
        if np.median(expected - own) > _SAME_ENCODER_SLACK:
            raise CraftError(
                f"{other_encoder}: a passage has a cosine of {np.median(own):.2f} with its stored vector, "
                f"where {np.median(expected):.2f} is expected. {remedy}"
            )


def _unit(vectors: NDArray[np.float32]) -> NDArray[np.float32]:
    return torch.nn.functional.normalize(torch.from_numpy(vectors), dim=-1).numpy()


def _stored_vectors(index: Any, numbers: NDArray[np.int64]) -> NDArray[np.float32]:
    import faiss

    if isinstance(index, faiss.IndexIDMap):
        ids = faiss.vector_to_array(index.id_map)
        if not np.isin(numbers, ids).all():
            raise RuntimeError("its ids are not the passages' numbers")
        places = np.array([np.argmax(ids == number) for number in numbers])
        return _stored_vectors(faiss.downcast_index(index.index), places)
    if (lists := faiss.try_extract_index_ivf(index)) is not None:
        lists.make_direct_map()  # 8 bytes for each passage.
    return index.reconstruct_batch(numbers)


def _as_stored(index: Any, vectors: NDArray[np.float32]) -> NDArray[np.float32]:
    """What an index that compresses its vectors would keep of these."""
    import faiss

    coder = faiss.downcast_index(index.index) if isinstance(index, faiss.IndexIDMap) else index
    coder = getattr(coder, "storage", coder)  # A graph keeps its vectors in another index.
    try:
        return coder.sa_decode(coder.sa_encode(vectors))
    except RuntimeError:
        return vectors
