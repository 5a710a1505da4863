"""Supervised fine-tuning on a column's replies, or on an environment's expert."""

from collections.abc import Sequence

import torch
from torch import Tensor

from craft.config.settings import AdvantageSettings
from craft.episode import Author, Group
from craft.methods.base import Coefficients, Memory, Method, Term, Tokens
from craft.methods.settings import checked


@checked
class Sft(Method):
    column: str = "privileged_context"
    only_successes: bool = False

    @property
    def other_author(self) -> Author:
        return "script"

    def authors(self, group: Group, round: int, size: int, memory: Memory) -> Sequence[Author]:
        return [] if round else ["script"]

    def advantages(self, group: Group, settings: AdvantageSettings) -> Tensor:
        """Each turn's weight."""
        kept = [
            not episode.failure and (episode.success or not self.only_successes)
            for episode in group.episodes
            for _ in episode.turns
        ]
        return torch.tensor(kept, dtype=torch.float64)

    def terms(self, tokens: Tokens, coefficients: Coefficients) -> dict[str, Term]:
        return {
            "loss/imitation": Term(1.0, -tokens.advantage * tokens.logp),
            "policy/entropy": Term(0.0, tokens.entropy.detach()),
        }
