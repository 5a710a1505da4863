"""What one of eight FSDP ranks gathers and reduces in a step of the paper's size, counted in one process.

python benchmarks/collectives.py [MODEL GPUS GIB]

The step's turns are cut into micro-batches as in training. Each then runs one token through a model with the
real one's layers, but narrow, on PyTorch's fake process group. Bytes are scaled by the two models' sizes.
"""

import sys
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import torch
import torch.distributed as dist
from memory_estimate import SHAPES, planned, write_model
from torch.distributed.device_mesh import init_device_mesh
from torch.testing._internal.distributed.fake_pg import FakeStore
from transformers.utils.logging import disable_progress_bar

from craft.learning.mini_batches import mini_batches
from craft.policy.batching import MicroBatch, micro_batches, select
from craft.policy.gathering import kept_gathered
from craft.policy.head import ScoreRequest
from craft.policy.loading import load_policy
from craft.policy.model import Pair
from craft.policy.source import ModelSource


def paper_step():
    """The student's pairs and the teacher's: 16 tasks, 8 episodes of each, and 50 turns.

    A prompt is 60 tokens that all share, 250 of its task and 190 of its own. Skills add 400, and replies 100.
    """
    random = np.random.default_rng(0)

    def tokens(count):
        return random.integers(150_000, size=count, dtype=np.int32)

    common, student, teacher = tokens(60), [], []
    for _ in range(16):
        task, skills = tokens(250), tokens(400)
        for _ in range(8 * 50):
            student.append(Pair(np.concatenate([common, task, tokens(190)]), tokens(100)))
            teacher.append(Pair(np.concatenate([skills, student[-1].prompt]), student[-1].response))
    return student, teacher


@contextmanager
def fake_ranks(count):
    dist.init_process_group("fake", rank=0, world_size=count, store=FakeStore())
    try:
        yield init_device_mesh("cpu", (count,))
    finally:
        dist.destroy_process_group()


@contextmanager
def counted():
    """Calls, and the bytes of the whole tensors: a gather's output, and a reduction's input."""
    counts = Counter()

    def counting(name):
        collective = getattr(dist, f"{name}_single")

        def call(*args, **options):
            tensors = (value for value in (*args, *options.values()) if isinstance(value, torch.Tensor))
            counts.update({name: 1, f"{name} bytes": max(tensor.nbytes for tensor in tensors)})
            return collective(*args, **options)

        return patch.object(dist, f"{name}_single", call)

    with counting("all_gather"), counting("reduce_scatter"):
        yield counts


def passes(policy, count, keep, backward):
    with kept_gathered(policy, keep), torch.set_grad_enabled(backward):
        for _ in range(count):
            statistics = policy(select([], MicroBatch()), ScoreRequest(1.0))
            if backward:
                statistics.sum().backward()


def count_step(policy, plan, ranks, mini_batch_turns):
    student, teacher = paper_step()

    def cut(pairs):
        return len(micro_batches(pairs, plan.micro_batch_tokens, True, 0, ranks))

    with counted() as counts:
        for pairs in (teacher, student, student):  # The teacher, `old` and the reference.
            passes(policy, count := cut(pairs), "scoring" in plan.gathered, backward=False)
            counts["scoring"] += count
        for batch in mini_batches([1] * len(student), mini_batch_turns, True, 0):
            passes(
                policy, count := cut([student[i] for i in batch]), "update" in plan.gathered, backward=True
            )
            counts["update"] += count
    return counts


def main(model="qwen3b", gpus=8, gib=24):
    gpus, fit = int(gpus), planned(model, 1, int(gpus), float(gib))
    settings, shape = fit.workload.settings, fit.workload.shape
    SHAPES["narrow"] = (SHAPES[model][0], 16, 16, shape.layers, 2, 2, 8, 256, SHAPES[model][-1])
    plans = [replace(fit.plan, micro_batch_tokens=8192, gathered=()), fit.plan]
    plans += [planned(model, 1, gpus, 2 * float(gib)).plan]
    print("| plan | passes: scoring, update | gathers | reductions | GB received |\n|---|--:|--:|--:|--:|")
    with TemporaryDirectory() as folder, fake_ranks(gpus) as mesh:
        write_model("narrow", folder)
        policy = load_policy(ModelSource.open(folder), settings.model, torch.bfloat16, mesh=mesh)
        # A rank has its own shard already.
        scale = shape.parameters / sum(p.numel() for p in policy.parameters()) * (gpus - 1) / gpus
        for plan in plans:
            counts = count_step(policy, plan, gpus, settings.update.mini_batch_turns)
            moved = scale * (counts["all_gather bytes"] + counts["reduce_scatter bytes"]) / 1e9
            calls = f"{counts['all_gather']:,} | {counts['reduce_scatter']:,}"
            print(
                f"| {plan} | {counts['scoring']}, {counts['update']} | {calls} | {moved:,.0f} |", flush=True
            )


if __name__ == "__main__":
    disable_progress_bar()
    main(*sys.argv[1:])
