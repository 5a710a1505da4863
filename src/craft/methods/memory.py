"""What a method keeps from step to step."""

from collections import Counter, OrderedDict
from typing import Any

import numpy as np
from torch import Tensor

from craft.errors import CraftError

Memory = dict[str, Any]
"""Plain data, as it goes into the checkpoint."""


def storable(value: Any, where: str) -> Any:
    """With Python's numbers in the place of NumPy's. A checkpoint that held more could not be opened."""
    kind = type(value)
    if isinstance(value, np.generic):
        return value.item()
    if kind in (dict, OrderedDict, Counter):
        return kind({storable(key, where): storable(own, f"{where}[{key!r}]") for key, own in value.items()})
    if kind in (list, tuple, set):
        return kind(storable(item, where) for item in value)
    if value is None or kind in (bool, int, float, str, bytes, Tensor):
        return value
    raise CraftError(
        f"The method's {where} holds a {kind.__name__}, which a checkpoint cannot. Keep only numbers, texts, "
        "tensors, lists and dicts in it."
    )
