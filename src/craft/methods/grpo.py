"""GRPO: the base loss that every method shares."""

from dataclasses import fields, replace
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator
from torch import Tensor

from craft.config.settings import AdvantageSettings
from craft.episode import Group
from craft.methods.base import Method
from craft.methods.base_loss import BaseLoss
from craft.methods.parts import Collection
from craft.methods.settings import NonNegative, OpenShare, checked
from craft.methods.tokens import Coefficients, Term, Tokens
from craft.objectives import kl
from craft.objectives.policy_gradient import clipped_surrogate, is_clipped, policy_ratio

_DISTILLATION_SECTIONS = {"craft", "cringe", "rlsd", "sdar", "skill_sd"}
_ENTROPY_WEIGHT = 0.001


@checked
class Grpo(Method):
    """GRPO's loss: PPO's clipped policy loss, an entropy bonus and a KL penalty.

    The arguments are the keys of `method=grpo`, which docs/reference/keys.md explains. Most new methods
    subclass it, and add a term to those of `super().terms(...)`. examples/method is one to copy.
    """

    policy_weight: NonNegative = 1.0
    clip: OpenShare = 0.2
    dual_clip: Annotated[float, Field(gt=1, le=1e6, strict=True)] = 3.0
    entropy_weight: NonNegative | Literal["auto"] = "auto"
    kl_weight: NonNegative = 0.01
    kl_estimator: kl.Estimator = "k3"
    base: BaseLoss = BaseLoss()

    def __post_init__(self) -> None:
        """With no KL term, the bonus is all that moves a model while its rewards are equal: into noise."""
        if self.entropy_weight == "auto":
            object.__setattr__(self, "entropy_weight", _ENTROPY_WEIGHT if self.needs_reference else 0.0)

    @model_validator(mode="before")
    @classmethod
    def _one_method(cls, given: Any) -> Any:
        keys = given if isinstance(given, dict) else getattr(given, "kwargs", None) or {}
        foreign = _DISTILLATION_SECTIONS.intersection(keys) - {field.name for field in fields(cls)}
        if foreign:
            raise ValueError(
                f"method.{min(foreign)} belongs to another method than {cls.__name__}. A run has one "
                "method and at most one distillation term; the ablations a1 to a7 need method=craft"
            )
        return given

    @property
    def needs_reference(self) -> bool:
        return self.kl_weight > 0

    @property
    def collection(self) -> Collection:
        return Collection(resamplings=self.base.resamplings)

    def advantages(self, group: Group, settings: AdvantageSettings) -> Tensor:
        return self.base.advantages(group, settings)

    def fixed_coefficients(self) -> tuple[float, float]:
        return 0.0, self.kl_weight

    def terms(self, tokens: Tokens, coefficients: Coefficients) -> dict[str, Term]:
        ratio = policy_ratio(tokens.logp, tokens.old, self.base.ratio, tokens.turn)
        clips = self.clip, self.base.clip_high or self.clip, self.dual_clip
        surrogate = clipped_surrogate(ratio, tokens.advantage, *clips)
        if tokens.importance is not None:
            surrogate = surrogate * tokens.importance
        clipped = is_clipped(ratio, tokens.advantage, *clips)
        terms = {
            "loss/policy": Term(self.policy_weight, surrogate),
            "loss/entropy": Term(-float(self.entropy_weight), tokens.entropy),
            "policy/entropy": Term(0.0, tokens.entropy.detach()),
            "policy/clip_fraction": Term(0.0, clipped.to(ratio.dtype)),
        }
        if self.needs_reference:
            ref = required(tokens.ref, "needs_reference")
            terms["loss/kl"] = Term(coefficients.mu, kl.ESTIMATORS[self.kl_estimator](tokens.logp, ref))
        if tokens.ref is not None:
            terms["policy/kl"] = Term(0.0, kl.k3(tokens.logp.detach(), tokens.ref))
        return terms


@checked
class SkillGrpo(Grpo):
    """GRPO with the skills in the student's own prompt."""

    @property
    def collection(self) -> Collection:
        return replace(super().collection, skills_in_prompt=True)


def where_hinted(values: Tensor, trust: Tensor | None) -> Tensor:
    """A teacher that was shown nothing has nothing to teach."""
    return values if trust is None else values * trust.to(values)


def required(values: Tensor | None, declared_by: str) -> Tensor:
    """An input that the trainer supplies only to methods that ask for it."""
    if values is None:
        raise ValueError(
            f"This method reads an input that it has not asked for. Define `{declared_by}` on its class."
        )
    return values
