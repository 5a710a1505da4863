"""The run's method, made to ask the teacher whether or not it would."""

from dataclasses import dataclass

from torch import Tensor

from craft.config.settings import AdvantageSettings
from craft.episode import Group
from craft.methods import Collection, Method, Needs, ScoredGroup


@dataclass(frozen=True)
class Probe(Method):
    method: Method

    needs = Needs(teacher=True, old=True, top_k=64)  # The teacher's draws come from those 64.

    @property
    def collection(self) -> Collection:
        return Collection(skills_in_prompt=self.method.collection.skills_in_prompt)

    def advantages(self, group: Group, settings: AdvantageSettings) -> Tensor:
        return self.method.advantages(group, settings)

    def credit(self, group: ScoredGroup) -> Tensor | None:
        return self.method.credit(group)
