"""A moving average of the trained weights. It lies beside them, sharded as they are, like Adam's moments."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager

import torch
from torch import Tensor

from craft.policy.model import Policy
from craft.policy.weights import laid_out_like, local, trained_parameters, whole

Lender = Callable[[], AbstractContextManager[Policy]]
"""Lends a policy that is ready to compute."""


class Average:
    def __init__(self, policy: Policy, rate: float, device: torch.device) -> None:
        self._policy, self._parameters, self._rate = policy, trained_parameters(policy), rate
        self._values = {name: local(p.detach()).to(device, copy=True) for name, p in self._parameters.items()}

    def _pairs(self) -> Iterator[tuple[Tensor, Tensor]]:
        return ((local(self._parameters[name].detach()), value) for name, value in self._values.items())

    def follow(self) -> None:
        for weight, value in self._pairs():
            value.lerp_(weight.to(value.device), self._rate)

    def _swap(self) -> None:
        for weight, value in self._pairs():
            held = weight.clone()
            weight.copy_(value)
            value.copy_(held)

    @contextmanager
    def in_place(self) -> Iterator[Policy]:
        """The policy computes with the average meanwhile, so that no second model is needed."""
        self._swap()
        try:
            yield self._policy
        finally:
            self._swap()

    def state_dict(self, keep: bool) -> dict[str, Tensor]:
        """Whole tensors, on the rank that will `keep` them. All ranks call it together."""
        with self.in_place():
            gathered = ((name, whole(parameter)) for name, parameter in self._parameters.items())
            return {name: tensor.to("cpu", copy=True) for name, tensor in gathered if keep}

    def load_state_dict(self, saved: Mapping[str, Tensor]) -> None:
        for name, value in self._values.items():
            value.copy_(local(laid_out_like(self._parameters[name], saved[name])))
