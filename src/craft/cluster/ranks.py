"""The processes of one job."""

from datetime import timedelta
from typing import TypeVar

import torch.distributed as dist

from craft.errors import RunStopped

T = TypeVar("T")

# Ranks wait for the slowest rollout or evaluation. A dead peer is noticed at once, not by this.
TIMEOUT = timedelta(hours=2)


class Ranks:
    """Exchanges Python objects over gloo, so that episodes never take device memory."""

    def __init__(self, group: dist.ProcessGroup | None = None) -> None:
        self._group = group
        self.rank = 0 if group is None else dist.get_rank(group)
        self.size = 1 if group is None else dist.get_world_size(group)

    @classmethod
    def connect(cls, size: int | None = None) -> "Ranks":
        """All ranks, or this rank's block of `size` neighbours. Every rank must call it."""
        if not dist.is_initialized() or (size or dist.get_world_size()) == 1:
            return cls()
        group, _ = dist.new_subgroups(size or dist.get_world_size(), backend="gloo", timeout=TIMEOUT)
        return cls(group)

    def gather(self, value: T) -> list[T]:
        """Every rank's value, in rank order, on every rank."""
        values = [value] * self.size
        if self._group is not None:
            dist.all_gather_object(values, value, group=self._group)
        return values

    def merge(self, own: dict[int, T]) -> dict[int, T]:
        return {key: value for share in self.gather(own) for key, value in share.items()}

    def stop_together(self, reason: str | None) -> None:
        """Raises on every rank if any of them has a reason."""
        if first := next(filter(None, self.gather(reason)), None):
            raise RunStopped(first)
