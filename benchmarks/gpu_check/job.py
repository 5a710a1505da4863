"""What a stage is given, and where it leaves its figures."""

import json
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

RAM_DISK = Path("/dev/shm")


def read_record(folder: Path) -> dict[str, Any]:
    file = folder / "record.json"
    return json.loads(file.read_text()) if file.is_file() else {}


def missed_bounds(record: dict[str, Any]) -> list[str]:
    checks = record.get("checks", {})
    return [f"{what} is {check['value']}" for what, check in checks.items() if not check["ok"]]


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_json(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.5g}") if math.isfinite(value) else str(value)
    return value


@dataclass(frozen=True)
class Job:
    name: str
    scratch: Path
    """All parts share it."""
    tiny: bool
    layers: int | None
    """The model's. None lets `machine.describe` choose."""
    overrides: list[str]

    @property
    def folder(self) -> Path:
        """Its stages share it. It is removed as the part ends, so the disk holds one checkpoint at most."""
        return self.scratch / self.name

    @property
    def device(self) -> str:
        return "cpu" if self.tiny else "cuda"

    @property
    def model(self) -> Path:
        return self.scratch / f"layers-{self.layers}"

    @property
    def rank(self) -> int:
        return int(os.environ.get("LOCAL_RANK", 0))

    def record(self, **figures: Any) -> None:
        """Written at once, so that a crash keeps what came before it. The first rank speaks for all."""
        if self.rank == 0:
            written = self.folder / "record.partial"
            written.write_text(json.dumps(read_record(self.folder) | _as_json(figures)))
            written.replace(self.folder / "record.json")

    def require(self, what: str, value: float, at_most: float = math.inf, above: float = -math.inf) -> None:
        """A value outside its bounds fails the part, which still goes on. So does NaN."""
        bounds = {"at_most": at_most, "above": above}
        check = {"value": float(value), "ok": bool(above < value <= at_most)}
        check |= {name: bound for name, bound in bounds.items() if math.isfinite(bound)}
        self.record(checks=read_record(self.folder).get("checks", {}) | {what: check})
