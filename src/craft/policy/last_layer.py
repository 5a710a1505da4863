"""The last layer needs keys and values at every position, and all else only where its output is read."""

from typing import Any

from torch import Tensor, nn
from transformers import PreTrainedModel

from craft.policy.spans import Spans


class _Skipping:
    """Hooks that run a part on the positions that are read, and leave zeros at the others."""

    _spans: Spans | None = None
    _length = 0

    def begin(self, _: nn.Module, args: tuple[Any, ...], options: dict[str, Any]) -> tuple[Any, Any] | None:
        """On the attention, so that it also runs when activation checkpointing repeats the layer."""
        tree = options.get("prefix_tree")
        self._spans = None if tree is None else tree.read_spans
        return None if self._spans is None else (args, options | {"only": self._spans})

    def narrow(self, _: nn.Module, args: tuple[Tensor]) -> Tensor | None:
        self._length = args[0].shape[1]
        return None if self._spans is None else args[0].index_select(1, self._spans.rows)

    def widen(self, _: nn.Module, args: tuple[Tensor], output: Tensor) -> Tensor | None:
        if self._spans is None:
            return None
        return output.new_zeros(1, self._length, output.shape[2]).index_copy_(1, self._spans.rows, output)


def skip_unread(model: PreTrainedModel) -> None:
    """Every family that shares prefixes has these parts, and they treat each position alone."""
    layer, hooks = model.get_submodule(f"model.layers.{model.config.num_hidden_layers - 1}"), _Skipping()
    layer.get_submodule("self_attn").register_forward_pre_hook(hooks.begin, with_kwargs=True)
    for part in map(layer.get_submodule, ("self_attn.q_proj", "self_attn.o_proj", "mlp")):
        part.register_forward_pre_hook(hooks.narrow)
        part.register_forward_hook(hooks.widen)
