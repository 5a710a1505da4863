"""A corpus on disk, by passage number, and the cache folders that hold it and its index."""

import hashlib
import json
import mmap
import shutil
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from craft.errors import CraftError
from craft.files.tables import as_text, read_rows
from craft.files.text import cache_dir, locked, write_text

_VERSION = 2
_TEXT = ("contents", "content", "text", "passage", "context")
_OFFSET = struct.Struct("<Q")
_SAMPLE_BYTES = 1 << 16

T = TypeVar("T")


def with_progress(items: Iterable[T], label: str, total: int | None = None) -> Iterator[T]:
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        bar = progress.add_task(label, total=total)
        for done, item in enumerate(items, 1):
            yield item
            if done % 1000 == 0:
                progress.update(bar, completed=done)
            if done % 1_000_000 == 0 and not console.is_terminal:
                console.print(f"{label}: {done:,}" + (f" of {total:,}" if total else ""))


def build_once(folder: Path, inputs: object, build: Callable[[Path], None]) -> None:
    """Leave in `folder` what `build` makes from `inputs`. One process builds while the others wait."""

    def state() -> str:
        outputs = {p.name: _sample(p) for p in sorted(folder.glob("[!.]*"))}
        return json.dumps({"version": _VERSION, "inputs": inputs, "outputs": outputs})

    manifest = folder / ".manifest.json"  # Written last, so a half-built folder has none.
    with locked(Path(f"{folder}.lock")):
        if manifest.is_file() and manifest.read_bytes() == state().encode():
            return
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(exist_ok=True)
        try:
            build(folder)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        write_text(manifest, state())


def _sample(path: Path) -> str:
    """The size and a hash of both ends: enough to notice damage without reading gigabytes."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        head = stream.read(_SAMPLE_BYTES)
        stream.seek(max(0, size - _SAMPLE_BYTES))
        return f"{size}:{hashlib.sha256(head + stream.read()).hexdigest()[:16]}"


def read_passages(paths: Sequence[Path]) -> Iterator[str]:
    """A row with only a title is kept, as a dense index finds passages by their number."""
    for path in paths:
        any_text = False
        for where, row in read_rows(path, _TEXT, ("title",)):
            texts = ((name, as_text(row[name], "passage", where)) for name in _TEXT if name in row)
            name, text = next((pair for pair in texts if pair[1]), ("", ""))
            title = as_text(row.get("title"), "title", where)
            if not (text or title):
                raise CraftError(f"{where}: no passage. A row needs contents, or title and text.")
            any_text = any_text or bool(text)
            has_title = name == "contents" and text.lstrip('"').startswith(title)
            yield f'"{title}"\n{text}' if title and not has_title else text
        if not any_text:
            raise CraftError(f"{path} has titles and no passage. Rename the column of passages to `text`.")


class Corpus:
    """Passages in the order of their files, memory-mapped, so all ranks of a machine share one copy."""

    def __init__(self, paths: Sequence[Path]) -> None:
        names = repr([str(path.resolve()) for path in paths])
        self.folder = cache_dir() / "search-index" / hashlib.sha256(names.encode()).hexdigest()[:16]
        try:
            inputs = [(path.stat().st_mtime_ns, _sample(path)) for path in paths]
        except OSError as error:
            raise CraftError(f"Cannot read {error.filename}: {error.strerror}") from error
        store = self.folder / "passages"
        build_once(store, inputs, lambda folder: _store(paths, folder))
        self.digest = (store / "digest").read_text()
        self._texts, self._offsets = _mapped(store / "texts"), _mapped(store / "offsets")

    def __len__(self) -> int:
        return len(self._offsets) // _OFFSET.size - 1

    def __getitem__(self, number: int) -> str:
        start, end = struct.unpack_from("<2Q", self._offsets, number * _OFFSET.size)
        return self._texts[start:end].decode()

    def __iter__(self) -> Iterator[str]:
        """Reads the file rather than the map, so a pass over it adds nothing to resident memory."""
        store = self.folder / "passages"
        with (store / "texts").open("rb") as texts, (store / "offsets").open("rb") as offsets:
            (start,) = _OFFSET.unpack(offsets.read(_OFFSET.size))
            while packed := offsets.read(_OFFSET.size):
                (end,) = _OFFSET.unpack(packed)
                yield texts.read(end - start).decode()
                start = end


def _store(paths: Sequence[Path], folder: Path) -> None:
    digest, end = hashlib.sha256(), 0
    with (folder / "texts").open("wb") as texts, (folder / "offsets").open("wb") as offsets:
        offsets.write(_OFFSET.pack(0))
        for passage in with_progress(read_passages(paths), "Reading passages"):
            encoded = passage.encode()
            end += texts.write(encoded)
            offsets.write(_OFFSET.pack(end))
            digest.update(encoded + b"\xff")
    (folder / "digest").write_text(digest.hexdigest()[:16])


def _mapped(path: Path) -> mmap.mmap:
    with path.open("rb") as stream:
        return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
