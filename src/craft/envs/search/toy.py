"""A made-up world of people and towns, for trying Search-QA with no download."""

import json
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Annotated

from pydantic import Field

from craft.envs.search.environment import SearchQA
from craft.episode import Task
from craft.files.text import cache_dir, locked, write_text
from craft.seeding import derive_seed

_VERSION = 1
_SYLLABLES = ("ba", "do", "fi", "ku", "lo", "mi", "no", "pa", "ru", "so", "ta", "vo", "zu")
_GOODS = ("amber", "cheese", "copper", "glass", "honey", "paper", "salt", "wool")
_Count = Annotated[int, Field(ge=1, le=500)]


def _world(train: int, test: int) -> dict[str, list[dict[str, object]]]:
    """Each question has its own person and town, so the splits share no fact."""
    names = sorted(("".join(parts).title() for parts in product(_SYLLABLES, repeat=3)), key=derive_seed)
    files: dict[str, list[dict[str, object]]] = {"train": [], "test": [], "corpus": []}
    for number in range(train + test):
        person, town = names[2 * number : 2 * number + 2]
        good = _GOODS[derive_seed(town) % len(_GOODS)]
        for title, text in ((person, f"{person} was born in {town}."), (town, f"{town} sells {good}.")):
            files["corpus"].append({"id": title, "contents": f'"{title}"\n{text}'})
        if number % 2:
            source, question, answer = "multi_hop", f"What is sold where {person} was born?", good
        else:
            source, question, answer = "lookup", f"Where was {person} born?", town
        files["train" if number < train else "test"].append(
            {"id": person, "question": question, "golden_answers": [answer], "data_source": source}
        )
    return files


class ToySearchQA(SearchQA):
    """Search-QA on generated questions, which needs no download.

    It writes its files on first use, and then reads and indexes them as `SearchQA` does. The arguments are
    the keys of `env=search_toy`.
    """

    def __init__(self, data_dir: Path | None = None, train: _Count = 32, test: _Count = 8) -> None:
        base = Path(data_dir).expanduser() if data_dir else cache_dir()
        self._folder = base / f"search-toy-v{_VERSION}-{train}-{test}"
        self._sizes = train, test
        questions = {split: Path(f"{split}.jsonl") for split in ("train", "test")}
        super().__init__(self._folder, {**questions}, Path("corpus.jsonl"), top_k=2, threads=0)

    def prepare(self) -> None:
        self._write()
        super().prepare()

    def tasks(self, split: str) -> Sequence[Task]:
        if split not in self._tasks:
            self._write()
        return super().tasks(split)

    def _write(self) -> None:
        with locked(self._folder / ".lock"):
            for name, rows in _world(*self._sizes).items():
                path, text = self._folder / f"{name}.jsonl", "".join(f"{json.dumps(r)}\n" for r in rows)
                if not path.is_file() or path.read_bytes() != text.encode():
                    write_text(path, text)
