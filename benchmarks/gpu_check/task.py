"""The step that craft, the plain recipe and TRL all take: GRPO on prompts of random letters."""

import random
import string
from collections.abc import Mapping
from dataclasses import dataclass

from gpu_check.job import Job

STEPS = 4
"""The last is timed. The first compiles kernels and makes the optimiser's state."""
SAVED_STEP = 2
"""Memory is measured up to its checkpoint. That empties PyTorch's cache, which the next step fills again."""
LEARNING_RATE, WEIGHT_DECAY, KL_WEIGHT = 2e-5, 0.01, 0.01


@dataclass(frozen=True)
class Size:
    tasks: int
    group: int
    prompt_tokens: int
    reply_tokens: int
    micro_batch_tokens: int

    @classmethod
    def of(cls, job: Job) -> "Size":
        return cls(2, 4, 24, 6, 64) if job.tiny else cls(8, 8, 512, 48, 4096)

    @property
    def episodes(self) -> int:
        return self.tasks * self.group

    def rows(self, count: int, seed: int = 0) -> list[dict[str, str]]:
        """The random models read a letter as a token."""
        draw = random.Random(seed)
        return [
            {"prompt": "".join(draw.choices(string.ascii_letters, k=self.prompt_tokens))}
            for _ in range(count)
        ]


def reward(completion_ids: list[list[int]], **_: object) -> list[float]:
    """It differs between any model's replies, so random weights get a real gradient."""
    return [sum(ids) % 101 / 100 for ids in completion_ids]


def speed(seconds: Mapping[str, float], sampled: int, whole: int) -> dict[str, dict[str, float]]:
    """Rollouts count the replies' tokens. The rest count prompts too, whether or not a side shares them."""
    return {
        phase: {"seconds": spent, "tokens_per_second": (sampled if phase == "rollout" else whole) / spent}
        for phase, spent in seconds.items()
        if spent > 0
    }
