"""Seeds that depend on what is drawn, never on the order of draws, the process or the rank."""

import hashlib


def derive_seed(*parts: int | str) -> int:
    """A 63-bit number that is the same for the same parts in every process."""
    digest = hashlib.blake2b(repr(parts).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "big") >> 1
