"""Telling the machine's faults from bugs, by the libraries' words. It imports none of them."""

import re

from craft.errors import CraftError

LOST_RANK = (
    "Another rank has died, so this one stops. If it gave no reason, the system may have ended it for lack "
    "of RAM, which `craft check` estimates. Resume from the last checkpoint."
)
# A user's own client may raise the same words, so gloo's or NCCL's mark must stand before them.
_LOST_PEER = re.compile(
    r"(/gloo/|NCCL|c10d).*(Connection (closed|reset) by peer|Broken pipe|Timed out waiting)|ncclRemoteError",
    re.DOTALL,
)
_NO_RAM = re.compile(r"DefaultCPUAllocator|Cannot allocate memory|std::bad_alloc")
_NO_GPU_MEMORY = re.compile(r"out of memory|_STATUS_ALLOC_FAILED|Free memory on device", re.IGNORECASE)
_NO_CACHE = re.compile(r"No available memory for the cache|larger than the available KV cache")


def lacking(error: BaseException) -> str | None:
    """What ran out: `RAM`, `GPU` or vLLM's `cache`. By the text, which is all that passes between ranks."""
    if isinstance(error, MemoryError):
        return "RAM"
    if not isinstance(error, RuntimeError | OSError | CraftError):
        return None
    patterns = {"RAM": _NO_RAM, "cache": _NO_CACHE, "GPU": _NO_GPU_MEMORY}
    return next((name for name, pattern in patterns.items() if pattern.search(str(error))), None)


def explain(error: BaseException) -> str | None:
    """One message for a fault that the user can act on. None for a bug."""
    if isinstance(error, CraftError) or lacking(error):
        return "\n".join([f"craft: {str(error) or type(error).__name__}", *getattr(error, "__notes__", ())])
    if isinstance(error, RuntimeError) and _LOST_PEER.search(str(error)):
        return f"craft: {LOST_RANK}"
    return None
