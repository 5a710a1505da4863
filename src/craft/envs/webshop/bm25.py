"""Lucene's English analysis and BM25, as the original's search engine is set up.

Search libraries index in memory and use exact lengths. This indexes block by block, and rounds
lengths as Lucene does, which decides the order of the results that an agent sees.
"""

import math
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
import regex
import Stemmer
from numpy.typing import NDArray

K1, B = 0.9, 0.4
STOP_WORDS = frozenset(
    "a an and are as at be but by for if in into is it no not of on or such that the their then "  # noqa: SIM905
    "there these they this to was will with".split()
)

# Unicode's word boundaries: some marks join two letters and others two digits, and an emoji is a word.
_WORD = regex.compile(
    r"""(?x)
    (?: [\p{WB=ALetter}\p{WB=Numeric}\p{WB=ExtendNumLet}]++ \p{WB=Extend}*+
        (?: (?<=\p{WB=ALetter}) [\p{WB=MidLetter}\p{WB=MidNumLet}'] (?=\p{WB=ALetter})
          | (?<=\p{WB=Numeric}) [\p{WB=MidNum}\p{WB=MidNumLet}'] (?=\p{WB=Numeric}) )?+ )++
    | [\p{Extended_Pictographic}\p{Han}\p{Hiragana}] \p{WB=Extend}*+
    | [\u2605\u2607-\u2612\u2614-\u2685\u2690-\u2705\u2708-\u2712\u2765-\u2767]  # Emoji in Lucene 8's day.
    | \p{WB=Katakana}++ | \p{WB=Hebrew_Letter}++ | \p{Line_Break=Complex_Context}++
    """
)
_PORTER = Stemmer.Stemmer("porter", 0)


def terms(text: str) -> list[str]:
    return [term for term in map(_term, _WORD.findall(text.lower())) if term]


@lru_cache(maxsize=100_000)
def _term(word: str) -> str:
    word = word.removesuffix("'s").removesuffix("\u2019s")
    if word in STOP_WORDS or not word.strip("_"):
        return ""
    stem = _PORTER.stemWord(word) if len(word) > 2 else word
    # Lucene has Porter's two later rules, by which "assembly" finds "assemble".
    if stem.endswith("bli"):
        return _PORTER.stemWord(f"{stem[:-1]}e")
    return stem[:-1] if stem.endswith("logi") else stem


class Indexer:
    """Numbers texts from 0, and holds their postings until `drain` hands them over."""

    def __init__(self) -> None:
        self.lengths = array("I")
        self._postings: defaultdict[str, array[int]] = defaultdict(lambda: array("I"))

    def add(self, text: str) -> None:
        number, found = len(self.lengths), terms(text)
        self.lengths.append(len(found))
        for term, count in Counter(found).items():
            self._postings[term].extend((number, count))

    def drain(self) -> Iterator[tuple[str, bytes]]:
        """Each term's (text number, count) pairs. Those of later blocks can simply be appended."""
        while self._postings:
            term, pairs = self._postings.popitem()
            yield term, np.asarray(pairs, dtype="<u4").tobytes()


class Ranker:
    def __init__(self, ids: NDArray[np.bytes_], lengths: NDArray, postings: Callable[[str], bytes]) -> None:
        self._ids, self._postings = ids, postings
        self._damping = K1 * (1 - B + B * _rounded(lengths.astype(np.int64)) / max(lengths.mean(), 1e-9))

    def top(self, query: str, limit: int) -> list[str]:
        """The best ids among texts that share a term with the query. Equal scores go by id."""
        total = len(self._ids)
        scores = np.zeros(total)
        for term, repeats in Counter(terms(query)).items():
            if pairs := self._postings(term):
                found, counts = np.frombuffer(pairs, dtype="<u4").reshape(-1, 2).T.astype(np.intp, order="C")
                rarity = math.log(1 + (total - len(found) + 0.5) / (len(found) + 0.5))
                scores[found] += repeats * rarity * counts / (counts + self._damping[found])
        hits = np.flatnonzero(scores)
        if len(hits) > limit:
            hits = hits[scores[hits] >= np.partition(scores[hits], -limit)[-limit]]
        best = hits[np.lexsort((self._ids[hits], -scores[hits]))[:limit]]
        return [name.decode() for name in self._ids[best].tolist()]


def _rounded(lengths: NDArray[np.int64]) -> NDArray[np.int64]:
    """Lucene keeps a length in one byte: what is over 24 keeps its four leading bits."""
    excess = np.maximum(lengths - 24, 0)
    dropped = np.maximum(np.frexp(excess)[1] - 4, 0)
    return lengths - excess + (excess >> dropped << dropped)
