"""Lets updates that are far smaller than bfloat16's gaps reach the model that computes in bfloat16.

Published weights lie on bfloat16's grid, so a float32 copy must move half a gap before its rounded value
changes. A copy that starts at a random place within its gap changes with a chance in proportion to the move.
"""

import torch
from torch import Tensor, nn

from craft.seeding import derive_seed

_HALF_GAP = 1 << 15
"""In steps of float32's last bit."""


def dithered(name: str, weight: Tensor) -> Tensor:
    """A float32 copy that still rounds to `weight`. The name alone decides the draw, so all ranks agree."""
    generator = torch.Generator(weight.device).manual_seed(derive_seed("dither", name))
    bits = torch.empty(weight.shape, dtype=torch.int32, device=weight.device)
    bits.random_(1 - _HALF_GAP, _HALF_GAP, generator=generator).masked_fill_(weight == 0, 0)
    return bits.add_(weight.float().view(torch.int32)).view(torch.float32)


def is_on_grid(weight: Tensor) -> bool:
    return bool(weight.any()) and torch.equal(weight, weight.bfloat16().to(weight.dtype))


class _RoundedEmbedding(nn.Embedding):
    """Autocast rounds the weights of a product, and not those of a look-up."""

    def forward(self, input: Tensor) -> Tensor:
        rows = super().forward(input)
        return rows.bfloat16().to(rows.dtype)


def _rounding(kind: type[nn.Embedding]) -> type[nn.Embedding]:
    """A family's own class may scale the rows, so the rounding goes beneath it."""
    return _RoundedEmbedding if kind is nn.Embedding else type(kind.__name__, (kind, _RoundedEmbedding), {})


def prepare_dither(policy: nn.Module, sharded: bool) -> frozenset[str]:
    """Names the weights that lie on the grid, and has the passes read them only in their rounded form.

    FSDP rounds every weight. Without it, norms and experts compute in float32, and need no help.
    """
    rounded = {
        id(weight)
        for module in policy.modules()
        if sharded or isinstance(module, nn.Linear | nn.Embedding)
        for weight in module.parameters(recurse=False)
        if is_on_grid(weight)
    }
    for module in policy.modules():
        if isinstance(module, nn.Embedding) and id(module.weight) in rounded:
            module.__class__ = _rounding(type(module))
    return frozenset(name for name, weight in policy.named_parameters() if id(weight) in rounded)
