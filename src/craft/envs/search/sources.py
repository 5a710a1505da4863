"""Search-R1's published files."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path

from craft.errors import CraftError
from craft.files.download import download
from craft.files.text import cache_dir, locked, write_atomically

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
        with locked(folder / ".lock"):
            for name in missing:
                _download(name, folder)
    except CraftError as error:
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
