"""From the names that a user gives to files."""

import glob
from pathlib import Path

from craft.errors import CraftError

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
            files = [file for file in files if not _is_clutter(file)] or files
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
