"""Every use of what transformers does not publish. tests/policy/test_transformers_private.py guards each."""

from torch import Tensor
from transformers import PreTrainedModel
from transformers.core_model_loading import revert_weight_conversion


def as_stored(model: PreTrainedModel, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Undoes the renaming and fusing that loading did. The public way writes the whole model to disk."""
    return revert_weight_conversion(model, tensors)
