"""The student learns from its better episodes, also from those that it played with a hint."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

import torch
from torch import Tensor

from craft.config.settings import AdvantageSettings
from craft.episode import Author, Episode, Group
from craft.methods.base import Coefficients, Memory, Term, Tokens
from craft.methods.grpo import Grpo, required
from craft.methods.replay import as_episode, worth_keeping
from craft.methods.settings import Count, NonNegative, OpenShare, Share, checked
from craft.objectives.imitation import Record, imitation_weights


def _rewards(group: Group, author: Author) -> list[float]:
    played = group.first_half if author == "student" else group.episodes
    return [episode.reward for episode in played if episode.author == author]


@checked
class Guided(Grpo):
    weight: NonNegative = 1.0
    failure_weight: Share = 0.0
    evidence_decay: OpenShare = 0.8
    replay_after: tuple[Count, ...] = (1, 2, 3, 4)

    @property
    def other_author(self) -> Author:
        return "hinted"

    @property
    def reads_old_early(self) -> bool:
        return False

    @property
    def most_replayed(self) -> int:
        return len(set(self.replay_after))

    def authors(self, group: Group, round: int, size: int, memory: Memory) -> Sequence[Author]:
        """The student plays half of a group. The other half gets the hint where that promises more."""
        rest = size // 2
        if round != 1:
            return [] if round else ["student"] * (size - rest)
        recent = memory.get("rewards", {}).get(group.topic, {})
        own, hinted = (Record(*recent.get(author, ())) for author in ("student", "hinted"))
        rewards = [episode.reward for episode in group.episodes]
        # The type's mean counts as one more episode of this task.
        expected = fmean([*rewards, own.mean] if own.episodes else rewards or [0.0])
        pays = hinted.episodes < size or hinted.mean >= expected
        unsolved = not all(episode.success for episode in group.episodes)
        return ["hinted" if pays and unsolved else "student"] * rest

    def vet(self, groups: Sequence[Group], memory: Memory) -> dict[str, float]:
        """Keeps each type of task's recent rewards, by author."""
        for topic in sorted({group.topic for group in groups}):
            kept = memory.setdefault("rewards", {}).setdefault(topic, {})
            for author in ("student", "hinted"):
                rewards = [r for group in groups if group.topic == topic for r in _rewards(group, author)]
                kept[author] = list(Record(*kept.get(author, ())).after(self.evidence_decay, rewards))
        return {}

    def replay(self, groups: Sequence[Group], memory: Memory) -> list[Episode]:
        """Where successes are rare, one update on each would waste most of what it cost to find them."""
        older = [kept | {"age": kept["age"] + 1} for kept in memory.get("successes", [])]
        last = max(self.replay_after, default=0)
        memory["successes"] = [kept for kept in older + worth_keeping(groups) if kept["age"] < last]
        return [as_episode(kept) for kept in older if kept["age"] in self.replay_after]

    def advantages(self, group: Group, settings: AdvantageSettings) -> Tensor:
        """A hinted turn's is its weight in imitation."""
        is_own = torch.tensor([episode.author == "student" for episode in group.episodes])
        weights = imitation_weights(
            torch.tensor([e.reward for e in group.episodes], dtype=torch.float64), is_own
        )
        episode = torch.tensor([index for index, episode in enumerate(group.episodes) for _ in episode.turns])
        advantages = weights[episode] * torch.tensor([turn.valid for turn in group.turns])
        own = replace(group, episodes=[episode for episode in group.episodes if episode.author == "student"])
        if own.turns:
            plain = super().advantages(own, settings)
            advantages[is_own[episode]] = plain.where(plain > 0, self.failure_weight * plain)
        return advantages

    def terms(self, tokens: Tokens, coefficients: Coefficients) -> dict[str, Term]:
        sampled = required(tokens.sampled, "other_author")
        base = super().terms(tokens, coefficients)
        terms = {name: Term(t.weight, t.values * sampled) if t.weight else t for name, t in base.items()}
        return terms | {"loss/imitation": Term(self.weight, -(1 - sampled) * tokens.advantage * tokens.logp)}
