"""What a check reports, and what it hands on to later ones."""

from typing import Any, Literal

Status = Literal["ok", "warn", "FAIL", "skip"]
Report = tuple[Status, str]


class Lacks(Exception):
    """An earlier check did not supply what this one needs."""


class Found(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise Lacks(name)
