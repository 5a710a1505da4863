"""Reading text as people save it, and writing files that are whole or absent."""

import codecs
import gzip
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from craft.errors import CraftError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def cache_dir() -> Path:
    """Where downloads and indexes go: `CRAFT_CACHE`, else the user's cache folder."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "craft"
    return Path(os.environ.get("CRAFT_CACHE") or default).expanduser()


def _encoding(head: bytes) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if b"\0" in head[:2]:
        return "utf-16-le" if head[0] else "utf-16-be"
    return "utf-8-sig"


@contextmanager
def open_text(path: Path) -> Iterator[IO[str]]:
    """Stream UTF-8, UTF-16 or UTF-32, plain or gzipped, with any line ending read as a newline."""
    try:
        with path.open("rb") as raw:
            stream: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            yield io.TextIOWrapper(stream, encoding=_encoding(stream.peek(4)[:4]))
    except UnicodeError as error:
        raise CraftError(f"{path} is not UTF-8 or UTF-16 text ({error}). Save it as UTF-8.") from error
    except (OSError, EOFError) as error:
        raise CraftError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}") from error


def read_text(path: Path) -> str:
    with open_text(path) as stream:
        return stream.read()


@contextmanager
def write_atomically(path: Path) -> Iterator[IO[bytes]]:
    """`path` keeps its old contents until the new ones are wholly on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # One fixed name, so what a killed writer left is reused instead of piling up.
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    except OSError as error:
        raise CraftError(f"Cannot write {path}: {error.strerror or error}") from error
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with write_atomically(path) as stream:
        stream.write(text.encode(errors="backslashreplace"))
