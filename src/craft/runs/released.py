"""Lets a run that an earlier release began go on under the settings that it had."""

from collections.abc import Mapping
from typing import Any

_RELEASED_TEACHER = {"weights": "self", "hint": "skills", "path": None, "ema_rate": 0.05}


def upgraded_identity(stored: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    return {"teacher": _RELEASED_TEACHER if now["teacher"] else {}} | dict(stored)
