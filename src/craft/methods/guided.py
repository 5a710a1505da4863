"""The student learns from its better episodes, also from those that it played with a hint."""

from dataclasses import replace

from torch import Tensor

from craft.config.settings import AdvantageSettings
from craft.episode import Group
from craft.methods.grpo import Grpo
from craft.methods.parts import Collection, Hinting, Replay
from craft.methods.settings import Count, NonNegative, OpenShare, Share, checked


@checked
class Guided(Grpo):
    weight: NonNegative = 1.0
    failure_weight: Share = 0.0
    evidence_decay: OpenShare = 0.8
    replay_after: tuple[Count, ...] = (1, 2, 3, 4)

    @property
    def collection(self) -> Collection:
        return replace(
            super().collection,
            hinting=Hinting(self.evidence_decay),
            replay=Replay(self.replay_after),
            imitation_weight=self.weight,
        )

    def advantages(self, group: Group, settings: AdvantageSettings) -> Tensor:
        plain = super().advantages(group, settings)
        return plain.where(plain > 0, self.failure_weight * plain)
