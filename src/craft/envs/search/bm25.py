"""BM25 by tantivy, which builds in a fixed budget and skips the postings that cannot reach the top."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from craft.envs.search.corpus import Corpus, build_once, with_progress
from craft.errors import CraftError

if TYPE_CHECKING:
    from tantivy import TextAnalyzer

_VERSION = 1  # Raise it when the analyser or the schema changes.
_WRITER_BYTES = 512 << 20
_WRITER_THREADS = 4
_MAX_TERMS = 64
_MAX_TIES = 4096


def _analyser() -> "TextAnalyzer":
    from tantivy import Filter, TextAnalyzerBuilder, Tokenizer

    builder = TextAnalyzerBuilder(Tokenizer.simple())
    for step in (
        Filter.remove_long(100),
        Filter.lowercase(),
        Filter.ascii_fold(),
        Filter.stopword("english"),
        Filter.stemmer("english"),
    ):
        builder = builder.filter(step)
    return builder.build()


def _build(corpus: Corpus, folder: Path) -> None:
    import tantivy

    fields = tantivy.SchemaBuilder()
    fields.add_text_field("text", tokenizer_name="words", index_option="freq")
    fields.add_unsigned_field("number", fast=True)
    try:
        index = tantivy.Index(fields.build(), str(folder))
        index.register_tokenizer("words", _analyser())
        writer = index.writer(_WRITER_BYTES, min(_WRITER_THREADS, os.cpu_count() or 1))
        for number, passage in enumerate(with_progress(corpus, "Indexing passages", len(corpus))):
            document = tantivy.Document()
            document.add_text("text", passage)
            document.add_unsigned("number", number)
            writer.add_document(document)
        writer.commit()
        writer.wait_merging_threads()
    except ValueError as error:  # How tantivy reports a full disk, among other things.
        raise OSError(str(error)) from error


class BM25:
    def __init__(self, corpus: Corpus, top_k: int) -> None:
        try:
            import tantivy
        except ImportError as error:
            raise CraftError("env.retriever=bm25 needs `pip install tantivy`.") from error
        folder = corpus.folder / "bm25"
        index_format = tantivy.__version__.rpartition(",")[2]  # type: ignore[attr-defined]
        inputs = [_VERSION, index_format, corpus.digest]
        build_once(folder, inputs, lambda folder: _build(corpus, folder))
        index = tantivy.Index.open(str(folder))
        index.config_reader("manual")
        self._schema, self._searcher = index.schema, index.searcher()
        self._corpus, self._top_k = corpus, top_k

    def search(self, query: str) -> list[str]:
        from tantivy import Occur, Query

        # Term queries, so that no character of the model's text is read as query syntax.
        terms = list(dict.fromkeys(_analyser().analyze(query)))[:_MAX_TERMS]
        any_term = Query.boolean_query(
            [(Occur.Should, Query.term_query(self._schema, "text", term, "freq")) for term in terms]
        )
        # Tantivy orders equal scores by where its threads put them. Fetching past the tie, and
        # ordering by passage number, gives every build of the index the same results.
        limit = self._top_k + 5
        while True:
            hits = self._searcher.search(any_term, limit, count=False).hits
            scores = [round(score, 4) for score, _ in hits]
            if len(hits) < limit or scores[-1] < scores[self._top_k - 1] or limit >= _MAX_TIES:
                break
            limit *= 8
        numbers = self._searcher.fast_field_values("number", [address for _, address in hits])
        ranked = sorted((-score, int(number or 0)) for score, number in zip(scores, numbers, strict=True))
        return [self._corpus[number] for _, number in ranked[: self._top_k]]
