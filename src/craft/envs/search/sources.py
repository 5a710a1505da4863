"""Where the files are: those that a user names, and Search-R1's published ones."""

import glob
import os
import shutil
from collections.abc import Sequence
from pathlib import Path

from filelock import FileLock

from craft.envs.download import download
from craft.errors import CraftError
from craft.files import cache_dir, write_atomically

CORPUS = "wiki-18.jsonl.gz"
DENSE_INDEX = "e5_Flat.index"
QUESTIONS = {"train": "train.parquet", "test": "test.parquet"}

# For each file: the key that replaces it, its data set on the Hugging Face hub, and its parts there.
_PUBLISHED = {
    "train.parquet": ("env.questions.train", "PeterJinGo/nq_hotpotqa_train", ["train.parquet"]),
    "test.parquet": ("env.questions.test", "PeterJinGo/nq_hotpotqa_train", ["test.parquet"]),
    CORPUS: ("env.corpus", "PeterJinGo/wiki-18-corpus", [CORPUS]),
    DENSE_INDEX: ("env.dense.index", "PeterJinGo/wiki-18-e5-index", ["part_aa", "part_ab"]),
}
_NOTES = (".md", ".ini", ".db")

Paths = Path | list[Path]


def find(names: Paths, data_dir: Path | None, key: str) -> list[Path]:
    """The files that `names` means: each is a file, a folder of files, or a pattern with `*`."""
    base = data_dir or Path()
    found: list[Path] = []
    for name in names if isinstance(names, list) else [names]:
        path = base / name.expanduser()
        if path.is_file():
            files = [path]
        elif path.is_dir():
            files = [p for p in sorted(path.glob("*")) if p.is_file() and not _is_clutter(p)]
        else:
            matches = glob.glob(str(name.expanduser()), root_dir=base)  # noqa: PTH207 (may be absolute)
            files = [base / match for match in sorted(matches) if (base / match).is_file()]
        if not files:
            raise CraftError(f"{key}: no file at {path.absolute()}.")
        found += files
    if not found:
        raise CraftError(f"{key} names no file.")
    if len({path.resolve() for path in found}) < len(found):
        raise CraftError(f"{key} names one file twice: {', '.join(map(str, found))}.")
    return found


def _is_clutter(path: Path) -> bool:
    return path.name.lower().startswith((".", "~$", "readme", "licen")) or path.suffix.lower() in _NOTES


def published(name: str, data_dir: Path | None) -> Path:
    path = (data_dir or cache_dir() / "search") / name
    unpacked = path.with_name(name.removesuffix(".gz"))  # Search-R1's instructions unpack the corpus.
    return unpacked if unpacked.is_file() and not path.is_file() else path


def fetch(names: Sequence[str], data_dir: Path | None) -> None:
    """Download what is missing, but never into a folder that the user named."""
    missing = [name for name in names if not published(name, data_dir).is_file()]
    if not missing:
        return
    folder = published(missing[0], data_dir).parent
    offline = os.environ.get("HF_HUB_OFFLINE", "").lower() in ("1", "true", "yes", "on")
    if data_dir or offline:
        why = "nothing is downloaded into env.data_dir" if data_dir else "HF_HUB_OFFLINE is set"
        raise CraftError(f"Search-QA lacks files, and {why}. {_instructions(missing, folder)}")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / ".lock"):
            for name in missing:
                _download(name, folder)
    except (CraftError, OSError) as error:
        missing = [name for name in missing if not (folder / name).is_file()]
        raise CraftError(f"{error}\n{_instructions(missing, folder)}") from error


def _urls(name: str) -> dict[str, str]:
    hub = (os.environ.get("HF_ENDPOINT") or "https://huggingface.co").rstrip("/")
    _, dataset, parts = _PUBLISHED[name]
    return {part: f"{hub}/datasets/{dataset}/resolve/main/{part}" for part in parts}


def _instructions(names: Sequence[str], folder: Path) -> str:
    lines = [
        f"  {name} ({_PUBLISHED[name][0]}): {' followed by '.join(_urls(name).values())}" for name in names
    ]
    return "\n".join([f"Put these in {folder.absolute()}, or set each key to files of your own:", *lines])


def _download(name: str, folder: Path) -> None:
    if (folder / name).is_file():  # Another rank had the lock first.
        return
    parts = _urls(name)
    for part, url in parts.items():
        download(url, folder / part)
    if len(parts) > 1:
        with write_atomically(folder / name) as joined:
            for part in parts:
                with (folder / part).open("rb") as stream:
                    shutil.copyfileobj(stream, joined, 1 << 24)
        for part in parts:
            (folder / part).unlink()
