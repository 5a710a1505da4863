"""Large float32 products on a CPU go to oneDNN where PyTorch's default, MKL, is slower on AMD's.

With AVX-512 that is all of them. With AVX2 it is those of generation, which have few rows.
"""

from typing import Any

import torch
from torch import Tensor, nn

from craft.policy.torch_private import onednn_product

INSTRUCTIONS = torch.backends.cpu.get_cpu_capability() if torch.backends.mkldnn.is_available() else None
LARGE_WEIGHT = 1 << 18  # oneDNN takes milliseconds to prepare each new shape.
_FEW_ROWS = 64
_FEWEST_ROWS = 4  # Below this, either library only waits for the weights to come from memory.


def _product(rows: Tensor, weight: Tensor) -> Tensor:
    if len(rows) <= _FEW_ROWS:  # It lays its second operand out anew, so that should be the small one.
        return onednn_product(weight, rows).T.clone(memory_format=torch.contiguous_format)
    return onednn_product(rows, weight)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, weight: Tensor) -> Tensor:
        ctx.save_for_backward(rows if ctx.needs_input_grad[1] else None, weight)
        return _product(rows, weight)

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor | None, Tensor | None]:
        rows, weight = ctx.saved_tensors
        return (
            onednn_product(slope, weight.T) if ctx.needs_input_grad[0] else None,
            onednn_product(slope.T, rows.T) if ctx.needs_input_grad[1] else None,
        )


def _is_faster(rows: int) -> bool:
    if INSTRUCTIONS == "AVX2":
        return _FEWEST_ROWS <= rows <= _FEW_ROWS and not torch.is_grad_enabled()
    return INSTRUCTIONS == "AVX512" and rows > 0


def linear(states: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    in_float32 = states.dtype == weight.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    pays = weight.numel() >= LARGE_WEIGHT and _is_faster(states.shape[:-1].numel())
    if not (pays and states.is_cpu and in_float32):
        return nn.functional.linear(states, weight, bias)
    output = _Product.apply(states.reshape(-1, weight.shape[1]), weight).view(*states.shape[:-1], -1)
    return output if bias is None else output + bias


class _Linear(nn.Linear):
    def forward(self, input: Tensor) -> Tensor:
        return linear(input, self.weight, self.bias)


def use_faster_matmul(model: nn.Module) -> None:
    for module in model.modules():
        if type(module) is nn.Linear and module.weight.numel() >= LARGE_WEIGHT:
            module.__class__ = _Linear
