"""Products and their search index in one SQLite file in the cache, built once and shared by all ranks."""

import io
import json
import os
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rich.console import Console
from rich.progress import Progress

from craft.envs.webshop.bm25 import Indexer, Ranker
from craft.envs.webshop.goals import GoalSource, count_goals
from craft.envs.webshop.product import Notes, Product, read_asin, read_human, read_notes, read_product
from craft.envs.webshop.sources import Sources, digest
from craft.errors import CraftError, EnvironmentUnavailable
from craft.files.json_stream import Member, members
from craft.files.text import cache_dir, locked
from craft.seeding import derive_seed

VERSION = 1  # Raise it when the tables, Product or the analysis of text change.
BLOCK = 20_000  # Products whose postings are in memory at once.
_HASHED_BYTES = 50_000_000  # Larger files are recognised by size and date.
_SCHEMA = """
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    CREATE TABLE meta (name TEXT PRIMARY KEY, value);
    CREATE TABLE extras (asin TEXT, file TEXT, value TEXT, PRIMARY KEY (asin, file)) WITHOUT ROWID;
    CREATE TABLE products (asin TEXT PRIMARY KEY, record TEXT);
    CREATE TABLE postings (term TEXT, pairs BLOB);
"""
_EXTENT = "SELECT (SELECT max(rowid) FROM products), (SELECT max(rowid) FROM postings)"


class Catalogue:
    def __init__(self, sources: Sources) -> None:
        sources.require(sources.products, sources.attributes)
        name = f"{sources.products.stem}-{derive_seed(str(sources.products.resolve())):016x}"
        self.path = cache_dir() / "webshop" / f"{name}.v{VERSION}.sqlite"
        stamp = _stamp(sources)
        if not _is_current(self.path, stamp):
            with locked(self.path.with_suffix(".lock")):
                if not _is_current(self.path, stamp):
                    _build(sources, self.path, stamp)
        self._database = _open(self.path)
        self._asins = self._array("asins")
        self.ranker = Ranker(self._asins, self._array("lengths"), self._postings)
        self.product = lru_cache(maxsize=2048)(self._product)

    def product_at(self, number: int) -> Product:
        return self.product(self._asins[number].decode())

    def goal_counts(self, source: GoalSource) -> NDArray[np.int64]:
        """For each product, in the file's order."""
        return self._array(source)

    def _product(self, asin: str) -> Product:
        for record in self._select("SELECT record FROM products WHERE asin = ?", asin.upper()):
            return Product(**json.loads(record))
        raise CraftError(f"The shop has no product {asin!r}.")

    def _postings(self, term: str) -> bytes:
        return b"".join(self._select("SELECT pairs FROM postings WHERE term = ?", term))

    def _array(self, name: str) -> NDArray[Any]:
        (stored,) = self._select("SELECT value FROM meta WHERE name = ?", name)
        return np.load(io.BytesIO(stored), allow_pickle=False)

    def _select(self, statement: str, key: str) -> list[Any]:
        try:
            return [value for (value,) in self._database.execute(statement, (key,))]
        except sqlite3.Error as error:
            message = f"Cannot read {self.path}: {error}. Delete it, and the next run builds it again."
            raise EnvironmentUnavailable(message) from error


def _open(path: Path) -> sqlite3.Connection:
    # The file is replaced, never changed, so readers take no locks, which network disks often lack.
    uri = f"{path.resolve().as_uri()}?mode=ro&immutable=1"
    return sqlite3.connect(uri, uri=True, check_same_thread=False)


def _stamp(sources: Sources) -> str:
    marks: list[object] = [VERSION]
    for path in filter(Path.is_file, sources):
        try:
            status = path.stat()
            marks += [status.st_size, digest(path) if status.st_size < _HASHED_BYTES else status.st_mtime_ns]
        except OSError as error:
            raise CraftError(f"Cannot read {path}: {error.strerror}") from error
    return json.dumps(marks)


def _seal(database: sqlite3.Connection, stamp: str) -> str:
    """What the file was made from, and how much it holds."""
    return json.dumps([stamp, database.execute(_EXTENT).fetchone()])


def _is_current(path: Path, stamp: str) -> bool:
    try:
        with closing(_open(path)) as database:
            (size,) = database.execute(
                "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
            )
            seal = database.execute("SELECT value FROM meta WHERE name = 'seal'").fetchone()
            return size == (path.stat().st_size,) and seal == (_seal(database, stamp),)
    except (sqlite3.Error, OSError):
        return False


def _build(sources: Sources, path: Path, stamp: str) -> None:
    partial = path.with_suffix(".partial")
    console = Console(stderr=True)
    progress = Progress(console=console, transient=True, disable=not console.is_terminal)
    total = sum(source.stat().st_size for source in sources if source.is_file())
    bar = progress.add_task(f"Indexing {sources.products.name}", total=total)
    try:
        partial.unlink(missing_ok=True)
        with progress, closing(sqlite3.connect(partial)) as database:
            database.executescript(_SCHEMA)
            summary = _fill(database, sources, lambda characters: progress.advance(bar, characters))
            database.execute("INSERT INTO meta VALUES ('seal', ?)", (_seal(database, stamp),))
            database.commit()
        with partial.open("r+b") as stream:
            os.fsync(stream.fileno())
        partial.replace(path)
    except (sqlite3.Error, OSError) as error:
        raise CraftError(f"Cannot write {path}: {error}. Set CRAFT_CACHE to another folder.") from error
    finally:
        partial.unlink(missing_ok=True)
    console.print(summary, markup=False, highlight=False)


def _fill(database: sqlite3.Connection, sources: Sources, advance: Callable[[int], None]) -> str:
    _store_extras(database, sources.attributes, "notes", read_notes, advance)
    if sources.human_goals.is_file():
        _store_extras(database, sources.human_goals, "human", read_human, advance)
    indexer, skipped, annotated = Indexer(), 0, False
    columns: dict[str, list[Any]] = {"asins": [], "synthetic": [], "human": []}
    for member in members(sources.products, "[]", advance):
        with _blaming(member):
            product = _store_product(database, member.value)
        if product is None:
            skipped += 1
            continue
        annotated = annotated or bool(product.attributes)
        columns["asins"].append(product.asin.encode())
        columns["synthetic"].append(count_goals(product, "synthetic"))
        columns["human"].append(count_goals(product, "human"))
        indexer.add(product.searchable_text)
        if len(indexer.lengths) % BLOCK == 0:
            database.executemany("INSERT INTO postings VALUES (?, ?)", indexer.drain())
    if not any(indexer.lengths):
        raise CraftError(f"{sources.products} holds no products.")
    if not annotated:
        raise CraftError(f"{sources.attributes} has attributes for no product in {sources.products.name}.")
    database.execute("DROP TABLE extras")
    database.executemany("INSERT INTO postings VALUES (?, ?)", indexer.drain())
    database.execute("CREATE INDEX by_term ON postings (term)")
    for name, values in {**columns, "lengths": indexer.lengths}.items():
        stored = io.BytesIO()
        np.save(stored, np.asarray(values), allow_pickle=False)
        database.execute("INSERT INTO meta VALUES (?, ?)", (name, stored.getvalue()))
    return (
        f"Indexed {len(indexer.lengths):,} products, with {sum(columns['synthetic']):,} synthetic and "
        f"{sum(columns['human']):,} human goals."
        + (f" Entries left out for a repeated or invalid ASIN: {skipped:,}." if skipped else "")
    )


def _store_extras(
    database: sqlite3.Connection,
    path: Path,
    file: str,
    read: Callable[[object], object],
    advance: Callable[[int], None],
) -> None:
    for member in members(path, "{}", advance):
        with _blaming(member):
            row = (member.key.strip().upper(), file, json.dumps(read(member.value)))
            database.execute("INSERT OR REPLACE INTO extras VALUES (?, ?, ?)", row)


def _store_product(database: sqlite3.Connection, entry: object) -> Product | None:
    asin = read_asin(entry)
    if asin is None or database.execute("SELECT 1 FROM products WHERE asin = ?", (asin,)).fetchone():
        return None
    rows = database.execute("SELECT file, value FROM extras WHERE asin = ?", (asin,))
    extras = {file: json.loads(value) for file, value in rows}
    notes = extras.get("notes", Notes(attributes=[], synthetic=[]))
    product = read_product(asin, entry, notes, extras.get("human", []))
    database.execute("INSERT INTO products VALUES (?, ?)", (asin, json.dumps(vars(product))))
    return product


@contextmanager
def _blaming(member: Member) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise CraftError(f"{member.place}: {error}.") from error
