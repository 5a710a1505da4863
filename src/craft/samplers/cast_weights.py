"""Linear layers' weights in the dtype of the passes. Autocast would make them anew for every token."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import nn

from craft.policy.families import TESTED
from craft.policy.loading import layers_of
from craft.policy.lora import is_adapter
from craft.policy.model import Policy


class CastWeights:
    """A snapshot: it must be made again when the policy changes."""

    def __init__(self, policy: Policy) -> None:
        model, dtype = policy.model, policy.compute_dtype
        # Another family may read a layer's weight outside autocast, in float32.
        parts = (
            [*layers_of(model), model.get_output_embeddings()] if model.config.model_type in TESTED else []
        )
        self._layers = [
            (layer, layer.weight, nn.Parameter(layer.weight.detach().to(dtype), requires_grad=False))
            for part in parts
            for name, layer in part.named_modules()
            if isinstance(layer, nn.Linear) and layer.weight.dtype != dtype and not is_adapter(name)
        ]

    @contextmanager
    def in_place(self) -> Iterator[None]:
        try:
            for layer, _, cast in self._layers:
                layer.weight = cast
            yield
        finally:
            for layer, own, _ in self._layers:
                layer.weight = own
