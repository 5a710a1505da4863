"""The kernels that one of eight ranks calls to score and train a step of the paper's size, on meta tensors.

python benchmarks/kernel_calls.py

The model has Qwen2.5-3B's layers, but narrow, with activation checkpointing. One micro-batch of each pass
takes the CUDA path, and stands for the others. The loop would call attention once for each turn.
"""

from collections import Counter
from contextlib import nullcontext
from tempfile import TemporaryDirectory
from unittest.mock import patch

import torch
from collectives import paper_step
from memory_estimate import SHAPES, write_model
from torch.utils._python_dispatch import TorchDispatchMode

from craft.config import compose, read_settings
from craft.learning.mini_batches import mini_batches
from craft.policy.batching import micro_batches, select
from craft.policy.head import LOGITS_PER_CHUNK, ScoreRequest
from craft.policy.loading import load_policy
from craft.policy.model import Pair, Policy
from craft.policy.source import ModelSource

RANKS, BUDGET, MINI_BATCH_TURNS = 8, 8192, 256
LAYERS, VOCABULARY = 36, 151_936


class Calls(TorchDispatchMode):
    """Every operator but views, which launch nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.attention = self.all = 0

    def __torch_dispatch__(self, operator, types, args=(), options=None):
        self.attention += operator.namespace == "torch_attn"
        self.all += not operator.is_view
        return operator(*args, **options or {})


def count_pass(policy: Policy, parts: list[list[Pair]], backward: bool) -> Counter:
    batches = [
        select(pairs, batch) for pairs in parts for batch in micro_batches(pairs, BUDGET, True, 0, RANKS)
    ]
    with Calls() as calls, torch.set_grad_enabled(backward):
        statistics = policy(batches[0], ScoreRequest(1.0, entropy=backward))
        if backward:
            statistics.sum().backward()
    return Counter(
        micro_batches=len(batches),
        attention_in_a_loop=calls.attention * sum(map(len, batches)),
        attention=calls.attention * len(batches),
        all_operators=calls.all * len(batches),
    )


def main() -> None:
    student, teacher = paper_step()
    updates = [
        [student[i] for i in batch] for batch in mini_batches([1] * len(student), MINI_BATCH_TURNS, True, 0)
    ]
    settings = read_settings(compose(["model.activation_checkpointing=true"])).model
    SHAPES["narrow"] = ("qwen2", 16, 16, LAYERS, 2, 1, 8, 256, True)
    with TemporaryDirectory() as folder:
        write_model("narrow", folder)
        policy = load_policy(ModelSource.open(folder), settings, torch.bfloat16).to("meta", torch.bfloat16)
    with (
        patch.dict(LOGITS_PER_CHUNK, meta=LOGITS_PER_CHUNK["cuda"] // VOCABULARY * 256),
        patch.object(Policy, "autocast", lambda *_: nullcontext()),
        patch("craft.policy.spans._has_flash_kernel", return_value=True),
    ):
        old = count_pass(policy, [student], backward=False)
        scoring = count_pass(policy, [teacher], backward=False) + old + old  # The reference's is like `old`.
        update = count_pass(policy, updates, backward=True)
    for name, counts in {"scoring": scoring, "update": update, "step": scoring + update}.items():
        print(f"{name}:", ", ".join(f"{key.replace('_', ' ')} {count:,}" for key, count in counts.items()))


if __name__ == "__main__":
    main()
