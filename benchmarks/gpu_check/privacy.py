"""The file is for bug reports, and a failed stage's output may name what is private."""

import os
import re
import socket
from pathlib import Path

_PROJECT = Path(__file__).resolve().parents[2]
_SECRET_NAME = re.compile(r"KEY|TOKEN|SECRET|PASS|CREDENTIAL|AUTH", re.IGNORECASE)
_SHORTEST_SECRET = 6
_URL = re.compile(r"\b[a-z][\w+]*://[^\s\"']+")
_ADDRESS = re.compile(r"\b\d{1,3}(\.\d{1,3}){3}\b")
# Between quotes, a path may hold spaces.
_PATH = re.compile(r"(?<=\")/[^\"]+(?=\")|(?<=')/[^']+(?=')|(?<![\w.)\]])/[^\s\"':,()]+")


def _public_end(path: re.Match[str]) -> str:
    if path[0].startswith(f"{_PROJECT}/"):
        return path[0].removeprefix(f"{_PROJECT}/")
    _, in_library, end = path[0].rpartition("-packages/")
    return f".../{end if in_library else Path(end).name if Path(end).suffix else ''}"


def scrubbed(line: str) -> str:
    for name, value in os.environ.items():
        if _SECRET_NAME.search(name) and len(value) >= _SHORTEST_SECRET:
            line = line.replace(value, "SECRET")
    line = _PATH.sub(_public_end, _ADDRESS.sub("ADDRESS", _URL.sub("URL", line)))
    return re.sub(rf"\b{re.escape(socket.gethostname())}\b", "HOST", line)
