"""The choices by which GiGPO, DAPO, GSPO, RLOO and Dr. GRPO differ from GRPO. Any method can make them."""

from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor

from craft.config.settings import AdvantageSettings
from craft.episode import Episode, Group
from craft.methods.settings import NonNegative, OpenShare, Share, checked
from craft.objectives import gigpo
from craft.objectives.advantage import group_advantages, leave_one_out
from craft.objectives.policy_gradient import Ratio


def turn_scores(group: Group, penalty: float) -> Tensor:
    """Each turn's episode's reward, less the penalty if the turn was malformed."""
    scores = [e.reward - (0 if turn.valid else penalty) for e in group.episodes for turn in e.turns]
    return torch.tensor(scores, dtype=torch.float64)


def _turn_rewards(episode: Episode) -> list[float]:
    """What no turn has earned, such as a reward function's verdict, comes with the last."""
    rewards = [turn.reward for turn in episode.turns]
    if rewards:
        rewards[-1] += episode.reward - sum(rewards)
    return rewards


@checked
class BaseLoss:
    advantage: Literal["group", "leave_one_out", "gigpo"] = "group"
    divide_by_std: bool = True
    clip_high: OpenShare | None = None
    ratio: Ratio = "token"
    resamplings: Annotated[int, Field(ge=0, strict=True)] = 0

    # GiGPO's
    discount: Share = 0.95
    step_weight: NonNegative = 1.0
    similarity: OpenShare | None = None

    def advantages(self, group: Group, settings: AdvantageSettings) -> Tensor:
        scores = turn_scores(group, settings.malformed_penalty)
        episode = torch.tensor([index for index, episode in enumerate(group.episodes) for _ in episode.turns])
        if self.advantage == "leave_one_out":
            return leave_one_out(scores, episode)
        advantages = group_advantages(scores, episode, settings.over, self.divide_by_std)
        if self.advantage == "group" or len(episode.unique()) < 2:
            return advantages
        returns = [
            value - (0 if turn.valid else settings.malformed_penalty)
            for own in group.episodes
            for turn, value in zip(
                own.turns, gigpo.discounted_returns(_turn_rewards(own), self.discount), strict=True
            )
        ]
        anchor = gigpo.anchors([turn.observation for turn in group.turns], self.similarity)
        by_step = gigpo.step_advantages(scores.new_tensor(returns), anchor, self.divide_by_std)
        return advantages + self.step_weight * by_step
