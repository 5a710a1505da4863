"""Reading text as people save it, and writing files that are whole or absent."""

import codecs
import gzip
import io
import json
import os
import tarfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from filelock import FileLock

from craft.errors import CraftError

MAX_CHARACTERS = 1 << 28
"""For one line, one cell, and a JSON document, which is read whole."""
BLANK = " \t\n\r\xa0\ufeff\x1a"

_READ_ERRORS = (OSError, EOFError, zlib.error, tarfile.TarError)


def cache_dir() -> Path:
    """Where downloads and indexes go: `CRAFT_CACHE`, else the user's cache folder."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "craft"
    return Path(os.environ.get("CRAFT_CACHE") or default).expanduser()


def _contents(path: Path, stack: ExitStack) -> Any:
    """The bytes inside any gzip and any tar. Some published `.jsonl.gz` files are both."""
    stream: Any = stack.enter_context(path.open("rb"))
    if stream.peek(2)[:2] == b"\x1f\x8b":
        stream = io.BufferedReader(stack.enter_context(gzip.GzipFile(fileobj=stream)), 1 << 16)
    if stream.peek(512)[257:263] not in (b"ustar\0", b"ustar ") or b"\0" not in stream.peek(512)[:257]:
        return stream
    archive = stack.enter_context(tarfile.TarFile(fileobj=stream))
    members = (m for m in archive if m.isfile() and not Path(m.name).name.startswith("._"))

    def refuse_more(failure: object, *_: object) -> None:
        # Asked last, because the next header lies beyond the whole of the first file.
        if failure is None and next(members, None):
            raise tarfile.TarError("the archive holds several files; unpack it")

    if (first := next(members, None)) is None:
        raise tarfile.TarError("the archive holds no file")
    stack.push(refuse_more)
    return archive.extractfile(first)


@contextmanager
def _decoded(path: Path, errors: str) -> Iterator[IO[str]]:
    with ExitStack() as stack:
        stream = _contents(path, stack)
        # It goes by the byte-order mark or the zero bytes, so it serves for any text.
        yield io.TextIOWrapper(stream, encoding=json.detect_encoding(stream.peek(4)[:4]), errors=errors)


def _first_undecodable(path: Path) -> str:
    codecs.register_error("craft-mark", lambda error: ("\udfff", getattr(error, "end", 0)))
    with suppress(*_READ_ERRORS), _decoded(path, "craft-mark") as stream:
        for number, line in enumerate(stream, 1):
            if "\udfff" in line:
                return f"{path}, line {number},"
    return str(path)


@contextmanager
def open_text(path: Path) -> Iterator[IO[str]]:
    """Stream UTF-8, UTF-16 or UTF-32, plain or gzipped, with any line ending read as a newline."""
    try:
        with _decoded(path, "strict") as stream:
            yield stream
    except UnicodeError as error:
        raise CraftError(
            f"{_first_undecodable(path)} is not UTF-8 or UTF-16 text. Save it as UTF-8."
        ) from error
    except _READ_ERRORS as error:
        raise CraftError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}") from error


def read_text(path: Path, limit: int | None = None) -> str:
    """`limit` is in characters."""
    with open_text(path) as stream:
        text = stream.read(-1 if limit is None else limit + 1)
    if limit is not None and len(text) > limit:
        raise CraftError(f"{path} is longer than the limit of {limit:,} characters.")
    return text


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    with open_text(path) as stream:
        for number, line in enumerate(iter(lambda: stream.readline(MAX_CHARACTERS), ""), 1):
            if len(line) == MAX_CHARACTERS:
                raise CraftError(
                    f"{path}, line {number}: over {MAX_CHARACTERS:,} characters. Use JSON Lines."
                )
            yield number, line.lstrip("\ufeff")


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


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """One process at a time writes to the cache; the other ranks wait, then find the work done."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path):
            yield
    except OSError as error:
        raise CraftError(
            f"Cannot write to {path.parent}: {error.strerror or error}. "
            "Set CRAFT_CACHE to a writable folder that has room."
        ) from error
