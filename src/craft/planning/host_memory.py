"""The RAM that this process may use: the machine's, or less in a container or a scheduler's job."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

OWN_CGROUPS = Path("/proc/self/cgroup")
CGROUP_ROOT = Path("/sys/fs/cgroup")


def host_memory() -> int:
    limits = [psutil.virtual_memory().total]
    for file in _limit_files():
        with suppress(OSError, ValueError):  # A group may have no such file, or `max` in it.
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files() -> Iterator[Path]:
    """Of the process's group and all above it. A container may show only its own, as the root."""
    try:
        lines = OWN_CGROUPS.read_text(errors="replace").splitlines()
    except OSError:  # Not Linux.
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:  # cgroup v2
                yield CGROUP_ROOT / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield CGROUP_ROOT / controllers / folder / "memory.limit_in_bytes"
