"""CRAFT: signed credit from siblings (Pillar 1), a controller (2) and a polarised KL penalty (3)."""

from dataclasses import replace
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor

from craft.methods.base import ControlLaw, Needs
from craft.methods.controller import Controller
from craft.methods.grpo import Grpo, required, where_hinted
from craft.methods.sdar import SdarSettings
from craft.methods.settings import NonNegative, Positive, Share, checked
from craft.methods.tokens import Coefficients, ScoredGroup, Term, Tokens
from craft.objectives import cti, kl
from craft.objectives.cti import describe_credit

_SDAR = SdarSettings()


@checked
class CraftSettings(Controller):
    enable: bool = True
    phase_aware: bool = True
    polarized_kl: bool = True

    orientation: Literal["paper", "advantage"] = "paper"
    temperature: Positive = 1.0
    beta_pos: NonNegative = 5.0
    beta_neg: NonNegative = 5.0
    min_group_size: Annotated[int, Field(ge=2, le=10**9, strict=True)] = 2
    gate_threshold: Share = 0.1
    alignment: Literal["episode", "turn"] = "episode"
    fallback: Literal["advantage_gap", "zero"] = "advantage_gap"
    static_lambda: NonNegative = 0.01

    kl_threshold: Share = 0.0
    kl_swap: bool = False


@checked
class Craft(Grpo):
    """With `craft.enable` off, this is SDAR at its default settings."""

    craft: CraftSettings = CraftSettings()

    @property
    def needs_teacher(self) -> bool:
        return True

    @property
    def needs_reference(self) -> bool:
        return (self.craft.mu_max if self.control_law else self.kl_weight) > 0

    @property
    def needs(self) -> Needs:
        return super().needs if self.craft.enable else replace(super().needs, old=False)

    @property
    def control_law(self) -> ControlLaw | None:
        return self.craft if self.craft.enable and self.craft.phase_aware else None

    def fixed_coefficients(self) -> tuple[float, float]:
        return self.craft.static_lambda if self.craft.enable else _SDAR.weight, self.kl_weight

    def credit(self, group: ScoredGroup) -> Tensor | None:
        """The paper's Algorithm 1."""
        settings = self.craft
        if not settings.enable:
            return None
        if not len(group.old):
            return torch.zeros_like(group.old)
        gap = required(group.teacher, "needs_teacher").double() - group.old.double()
        advantage = group.advantage.double()
        if settings.alignment == "episode":
            position = cti.episode_positions(group.episode)
        else:
            position = cti.turn_positions(group.turn.long(), group.offset.long())
        estimate, siblings = cti.sibling_cti(gap, advantage, group.episode, position, settings.temperature)
        if settings.orientation == "advantage":
            estimate = -estimate
        fallback = 0.0 if settings.fallback == "zero" else cti.single_rollout_cti(gap, advantage)
        importance = estimate.where(siblings + 1 >= settings.min_group_size, fallback)
        credit = cti.signed_credit(importance, settings.beta_pos, settings.beta_neg)
        return where_hinted(credit, group.trust).to(group.old.dtype)

    def credit_metrics(self, credit: Tensor, advantage: Tensor) -> dict[str, float]:
        return describe_credit(credit, advantage, self.craft.gate_threshold, "credit")

    def terms(self, tokens: Tokens, coefficients: Coefficients) -> dict[str, Term]:
        terms = super().terms(tokens, coefficients)
        if not self.craft.enable:
            return terms | _SDAR.terms(tokens, coefficients)
        lam, mu, credit = coefficients.lam, coefficients.mu, required(tokens.credit, "credit")
        terms["loss/cti"] = Term(lam, cti.cti_loss(tokens.logp, credit))
        if self.craft.polarized_kl and self.needs_reference:
            ref = required(tokens.ref, "needs_reference")
            region = kl.polarity(credit, self.craft.kl_threshold, self.craft.kl_swap)
            terms["loss/kl"] = Term(mu, kl.polarized_kl(tokens.logp, ref, region, terms["loss/kl"].values))
            terms["credit/net_weight"] = Term(0.0, kl.net_weight(credit, region, lam, mu))
        return terms
