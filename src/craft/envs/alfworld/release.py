"""Fetches the official games (ALFWorld, Shridhar et al., MIT licence)."""

import shutil
import zipfile
import zlib
from pathlib import Path

from filelock import FileLock
from rich.console import Console
from rich.progress import track

from craft.envs.alfworld.catalogue import GAME_FILE, TRIAL_FILE
from craft.errors import CraftError
from craft.files.download import download

FOLDER = "json_2.1.1"
SPLITS = ("train", "valid_seen", "valid_unseen")
# What `alfworld-download` of alfworld 0.4.2 fetches, less the files that text games do not need.
ARCHIVES = {
    TRIAL_FILE: "https://github.com/alfworld/alfworld/releases/download/0.2.2/json_2.1.1_json.zip",
    GAME_FILE: "https://github.com/alfworld/alfworld/releases/download/0.4.0/json_2.1.2_tw-pddl.zip",
}
_MAX_FILE_BYTES = 16_000_000


def fetch_games(root: Path) -> None:
    """Creates `root/json_2.1.1`, whole or not at all, unless it is there."""
    if (root / FOLDER).is_dir():
        return
    archives = {name: root / url.rpartition("/")[2] for name, url in ARCHIVES.items()}
    staging = root / f".{FOLDER}.partial"
    try:
        with FileLock(root / ".download.lock"):
            if (root / FOLDER).is_dir():  # Another rank got there first.
                return
            for name, archive in archives.items():
                _download(ARCHIVES[name], archive)
            shutil.rmtree(staging, ignore_errors=True)
            for name, archive in archives.items():
                _unpack(archive, name, staging)
            staging.rename(root / FOLDER)
    except OSError as error:
        raise CraftError(f"Cannot unpack the ALFWorld games in {root}: {error.strerror or error}") from error


def _download(url: str, archive: Path) -> None:
    try:
        download(url, archive)
    except CraftError as error:
        raise CraftError(
            f"{error}\nALFWorld needs {' and '.join(ARCHIVES.values())} in {archive.parent}. "
            f"If you have the games already, set env.data_dir to the folder that holds {FOLDER}."
        ) from error


def _unpack(archive: Path, name: str, destination: Path) -> None:
    """Takes only `split/task/trial/name`, so no entry can land outside `destination`."""
    try:
        with zipfile.ZipFile(archive) as source:
            members = [(member, member.filename.split("/")[-4:]) for member in source.infolist()]
            members = [(m, p) for m, p in members if len(p) == 4 and p[0] in SPLITS and p[3] == name]
            if not members:
                raise zipfile.BadZipFile(f"it holds no {name}")
            console = Console(stderr=True)
            for member, parts in track(members, f"Unpacking {archive.name}", console=console, transient=True):
                path = destination.joinpath(*parts)
                if ".." in parts or not path.resolve().is_relative_to(destination.resolve()):
                    raise zipfile.BadZipFile(f"{member.filename} points outside its folder")
                if member.file_size > _MAX_FILE_BYTES:
                    raise zipfile.BadZipFile(f"{member.filename} is larger than {_MAX_FILE_BYTES:,} bytes")
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(source.read(member))
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise CraftError(f"{archive} is damaged: {error}. Delete it and run again.") from error
