"""Sparing FSDP's gathers, where a device has room for a whole model."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import nn
from torch.distributed.fsdp import FSDPModule


@contextmanager
def kept_gathered(model: nn.Module, keep: bool) -> Iterator[None]:
    """The passes inside gather each layer once between them. Nothing inside may read or change a shard."""
    sharded = [module for module in model.modules() if isinstance(module, FSDPModule)] if keep else []

    def reshard_after_passes(reshard: bool) -> None:
        for module in sharded:
            module.set_reshard_after_forward(reshard, recurse=False)
            module.set_reshard_after_backward(reshard, recurse=False)

    reshard_after_passes(False)
    try:
        yield
    finally:
        reshard_after_passes(True)
        for module in sharded:
            module.reshard()
