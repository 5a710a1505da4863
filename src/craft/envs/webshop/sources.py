"""The original's data files: their names, and how to get them."""

import hashlib
from pathlib import Path
from typing import Literal, NamedTuple

from craft.errors import CraftError
from craft.files.download import download
from craft.files.text import locked

Size = Literal["small", "full"]

# The original's own links lead to Google Drive, which often refuses scripts. Anyone can host a
# copy, so downloads are held to the originals' digests.
MIRROR = "https://huggingface.co/datasets/YWZBrandon/webshop-data/resolve/main"
SHA256 = {
    "items_shuffle_1000.json": "30a4765c3a327af72d9a9a95a6b2486d516f0fa1d3ecd83681901ce82a21b269",
    "items_ins_v2_1000.json": "f88a36314a397b53b3d9c3fa5878e5f7b26d35019a51ec83fbedeca61a948f6f",
    "items_shuffle.json": "2ef591d65df3af89e972ab72468eb82cbf124d876552d9f3678667edd620a6c8",
    "items_ins_v2.json": "1d36af476bdb8f82a5da62bd8acdabe54cd8de2fa84010d37da5c4890feb447e",
    "items_human_ins.json": "cf78667548a71786e1d9049c24b802e48e1084ad4bb021cae56ce1f6d96954a3",
}


class Sources(NamedTuple):
    products: Path
    attributes: Path
    human_goals: Path
    """Only human goals need this file."""

    @classmethod
    def within(cls, folder: Path, size: Size) -> "Sources":
        suffix = "_1000" if size == "small" else ""
        names = (f"items_shuffle{suffix}.json", f"items_ins_v2{suffix}.json", "items_human_ins.json")
        return cls(*(folder.expanduser() / name for name in names))

    def require(self, *paths: Path) -> None:
        if missing := [path.name for path in paths if not path.is_file()]:
            folder = self.products.parent
            raise CraftError(
                f"{folder} {'has no ' + ' or '.join(missing) if folder.is_dir() else 'is not a folder'}. "
                f"{self._advice()} Choose the set of products with env.products=small or full, or download "
                "it with env.data_dir=null."
            )

    def fetch(self, mirror: str) -> None:
        if all(path.is_file() for path in self):
            return
        with locked(self.products.with_name("download.lock")):
            for path in self:
                if not path.is_file():
                    self._fetch_one(f"{mirror.rstrip('/')}/{path.name}", path)

    def _fetch_one(self, url: str, path: Path) -> None:
        unchecked = path.parent / "unchecked" / path.name
        try:
            download(url, unchecked)
        except CraftError as error:
            raise CraftError(f"{error}\n{self._advice()}") from error
        if digest(unchecked) != SHA256[path.name]:
            unchecked.unlink()
            raise CraftError(f"{url} is not the original's file: its SHA-256 differs. {self._advice()}")
        unchecked.replace(path)

    def _advice(self) -> str:
        return (
            f"WebShop reads {', '.join(path.name for path in self)} from {self.products.parent}; "
            "setup.sh in github.com/princeton-nlp/WebShop links to them."
        )


def digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
