"""A finding says why a run cannot learn, or why its figures mislead. `warnings.json` keeps them."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from craft.errors import CraftError
from craft.files.text import read_text, write_text

FILE_NAME = "warnings.json"
VERSION = 1


@dataclass(frozen=True)
class Finding:
    name: str
    message: str
    key: str
    """The setting to change first."""
    step: int = 0

    def __str__(self) -> str:
        return f"{self.name}{f' at step {self.step}' if self.step else ''}: {self.message}"


def write_findings(folder: Path, findings: Sequence[Finding]) -> None:
    content = {"version": VERSION, "warnings": [asdict(finding) for finding in findings]}
    write_text(folder / FILE_NAME, json.dumps(content, indent=1) + "\n")


def read_findings(folder: Path) -> list[Finding]:
    if not (path := folder / FILE_NAME).is_file():
        return []
    try:
        stored = json.loads(read_text(path))
        if stored["version"] != VERSION:
            raise CraftError(f"{path} has version {stored['version']!r}, and this craft reads {VERSION}.")
        return [Finding(w["name"], w["message"], w.get("key", ""), w["step"]) for w in stored["warnings"]]
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise CraftError(
            f"{path} is damaged. Move it away to go on without the run's stored warnings."
        ) from error
