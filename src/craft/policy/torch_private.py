"""What PyTorch does not publish. tests/policy/test_torch_private.py fails when an upgrade moves it."""

import torch
from torch import Tensor


def onednn_product(rows: Tensor, weight: Tensor) -> Tensor:
    """`rows @ weight.T` by oneDNN, without gradients. The published way copies every tensor twice."""
    return torch.ops.mkldnn._linear_pointwise(rows, weight, None, "none", [], "")
