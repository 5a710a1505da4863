"""Rollouts with the demo's model: against lockstep under uneven latency, and at ten times the tasks.

python benchmarks/rollout.py
"""

import argparse
import random
import statistics
import sys
import time
import zlib
from functools import partial

from harness import Figures, in_turn, train_steps

from craft.envs import Play, Task
from craft.envs.alfworld.household import Household


class Uneven(Household):
    """Answers in 10 ms, or one time in twenty in 500 ms. An episode meets the same delays on both sides."""

    threads = 64
    round_patience = 0.0

    def play(self, task: Task) -> Play:
        game, history = super().play(task), task.id
        observation = next(game)
        while True:
            time.sleep(0.5 if random.Random(history).random() < 0.05 else 0.01)
            action = yield observation
            observation, history = game.send(action), history + action


class Lockstep(Uneven):
    """No episode gets its next reply before every reply and every environment of this round is ready."""

    round_patience = 60.0


def uneven(env: str) -> Figures:
    rows = train_steps(f"env._target_=rollout.{env}", "steps=3", "rollout.tasks_per_step=8")
    outcome = [(row["train/reward"], row["tokens/batch"], row["update/grad_norm"]) for row in rows]
    return {
        "seconds": sum(row["time/rollout"] for row in rows),
        "outcome": zlib.crc32(repr(outcome).encode()),
    }


def step(tasks: int) -> Figures:
    """The mean step. Both sides play 160 tasks in all, and both fill their micro-batches."""
    sizes = f"steps={160 // tasks}", f"rollout.tasks_per_step={tasks}", "update.micro_batch_tokens=2048"
    rows = train_steps("update.lr=0", *sizes)
    columns = {"seconds": "time/step", "tokens": "tokens/batch"}
    return {name: statistics.mean(row[column] for row in rows) for name, column in columns.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    sides = {"lockstep": partial(uneven, "Lockstep"), "each on its own": partial(uneven, "Uneven")}
    lockstep, free = in_turn(sides, repeats).values()
    if lockstep["outcome"] != free["outcome"]:
        sys.exit("The two sides did not train alike.")
    print(f"{lockstep['seconds'] / free['seconds']:.2f}x as fast, with equal rewards and gradient norms\n")

    few, many = in_turn({f"{tasks} tasks": partial(step, tasks) for tasks in (16, 160)}, repeats).values()
    print(
        f"time x{many['seconds'] / few['seconds']:.2f}, tokens x{many['tokens'] / few['tokens']:.2f}",
        end=", ",
    )
    print(f"peak memory +{many['peak_mb'] - few['peak_mb']:.0f} MB")


if __name__ == "__main__":
    main()
