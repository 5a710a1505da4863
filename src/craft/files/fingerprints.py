"""Tells large files apart without reading them whole."""

import hashlib
from collections.abc import Iterable
from pathlib import Path


def sampled_digest(paths: Iterable[Path]) -> str:
    """From 64 samples of each file."""
    digest = hashlib.sha256()
    for path in paths:
        size = path.stat().st_size
        with path.open("rb") as stream:
            for sample in range(64):
                stream.seek(size * sample // 64)
                digest.update(stream.read(1 << 16))
    return digest.hexdigest()[:16]
