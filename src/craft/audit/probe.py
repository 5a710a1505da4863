"""The run's method, made to ask the teacher whether or not it would."""

from dataclasses import dataclass

from torch import Tensor

from craft.config.settings import AdvantageSettings
from craft.episode import Group
from craft.methods import Method, ScoredGroup


@dataclass(frozen=True)
class Probe(Method):
    method: Method

    needs_teacher = reads_old_early = True
    teacher_top_k = 64  # The teacher's draws come from these.

    @property
    def skills_in_prompt(self) -> bool:
        return self.method.skills_in_prompt

    def advantages(self, group: Group, settings: AdvantageSettings) -> Tensor:
        return self.method.advantages(group, settings)

    def credit(self, group: ScoredGroup) -> Tensor | None:
        return self.method.credit(group)
