"""What every sampler offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch

from craft.cluster.hardware import Hardware
from craft.cluster.ranks import Ranks
from craft.config.settings import ModelSettings
from craft.episode import TokenIds, TokenValues
from craft.policy.model import Policy
from craft.policy.source import ModelSource


@dataclass(frozen=True)
class Request:
    id: int
    prompt: TokenIds
    temperature: float
    """0 is greedy. Nothing else shapes the distribution: no top-p, top-k or penalty."""
    seed: int
    max_tokens: int | None = None
    """Fewer than the context's `max_response_tokens`, for a reply that goes on."""
    stops: bool = True
    """False for a rehearsal's reply, which ends only at `max_tokens`."""
    stop: Sequence[str] = ()
    """A call's own, beside the context's. Both only save work: the loop cuts a reply that ran past one."""


@dataclass(frozen=True)
class Completion:
    id: int
    token_ids: TokenIds
    logp: TokenValues
    """At the request's temperature."""


@dataclass(frozen=True)
class SamplerContext:
    source: ModelSource
    model: ModelSettings
    stop: Sequence[str]
    max_response_tokens: int
    max_prompt_tokens: int
    dtype: torch.dtype
    device: torch.device
    ranks: Ranks
    sharded: bool
    scratch: Path
    memory_fraction: float
    """The share of a GPU that the trainer leaves free during rollouts."""
    ahead: bool = False
    """Whether the trainer's weights change while the sampler works."""


class Sampler(ABC):
    """The constructor only checks its arguments. All ranks call all but `submit` and `poll` together."""

    def check_machine(self, hardware: Hardware) -> None:  # noqa: B027
        """Refuse, before anything is downloaded, a machine on which this sampler cannot run."""

    def why_not_ahead(self, hardware: Hardware) -> str | None:
        """None if it can sample on another thread while the trainer updates."""
        return f"{type(self).__name__} shares the trainer's process and devices"

    def check(self, ranks: int, max_tokens: int) -> None:  # noqa: B027
        """Refuse, before any model loads, what would fail later."""

    def check_model(self, source: ModelSource) -> None:  # noqa: B027
        """Refuse, before its weights load, a model that this sampler cannot follow."""

    @abstractmethod
    def start(self, context: SamplerContext) -> None: ...

    @abstractmethod
    def sync(self, policy: Policy) -> None:
        """Wake, take the policy's weights, and forget all that the old ones computed."""

    @abstractmethod
    def submit(self, requests: Sequence[Request]) -> None: ...

    @abstractmethod
    def poll(self) -> list[Completion]:
        """Do a little work, and return the responses that it finished."""

    @abstractmethod
    def finish(self) -> None:
        """End a rollout, dropping any request that is still open."""

    def sleep(self) -> None:  # noqa: B027
        """Give up device memory until the next `sync`."""

    def close(self) -> None:  # noqa: B027
        """The run is over."""
