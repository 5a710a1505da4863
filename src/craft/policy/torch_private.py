"""What PyTorch does not publish. tests/policy/test_torch_private.py fails when an upgrade moves it."""

import os

import torch
from torch import Tensor

# oneDNN and PyTorch's wrapper of it each keep code for 1,024 shapes, up to a megabyte apiece. Each
# micro-batch brings new shapes, so a run's memory would keep growing. Both read these on first use.
for _cache in ("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "LRU_CACHE_CAPACITY"):
    os.environ.setdefault(_cache, "32")


def onednn_product(rows: Tensor, weight: Tensor) -> Tensor:
    """`rows @ weight.T` by oneDNN, without gradients. The published way copies every tensor twice."""
    return torch.ops.mkldnn._linear_pointwise(rows, weight, None, "none", [], "")
