"""Callbacks and an environment that put a run under strain."""

import atexit
import os
import pickle
import random
import signal
import subprocess
import time
from pathlib import Path

import lightning
import torch

from craft.envs import Environment, Observation, Task


class Failure(lightning.Callback):
    """One rank fails before a backward pass. On a CPU, sleep stands for the calls in which NCCL waits."""

    def __init__(self, rank, how):
        self.rank, self.how = rank, how
        atexit.register(time.sleep, 600)  # As early as Lightning's `destroy_process_group`.

    def on_before_backward(self, trainer, module, loss):
        if trainer.global_rank != self.rank:
            return None if loss.is_cuda else time.sleep(600)
        child = "" if self.how == "killed" else subprocess.Popen(["sleep", "600"]).pid
        (module.run.path / "failed").write_text(f"{child}")
        if self.how == "killed":
            os.kill(os.getpid(), signal.SIGKILL)
        if self.how == "memory":
            loss.new_empty(2**50)
        raise ValueError("a bug on one rank")

    def on_exception(self, trainer, module, exception):
        if self.how == "stuck":
            trainer.strategy.barrier()


class Hoard(lightning.Callback):
    """Asks for more memory than any machine has, when the run reports `phase`."""

    def __init__(self, phase):
        self.phase = phase

    def setup(self, trainer, module, stage):
        module.status.listeners.append(lambda phase, *_: phase == self.phase and torch.empty(2**50))


class SameEpisodes(lightning.Callback):
    """The first run leaves each step's episodes in `folder`, and later runs learn from those."""

    def __init__(self, folder):
        self.folder = Path(folder)

    def on_train_batch_start(self, trainer, module, batch, index):
        path = self.folder / f"episodes_{module.step}"
        if not path.exists():
            path.write_bytes(pickle.dumps(batch.groups))
        batch.groups = pickle.loads(path.read_bytes())


class Endless(Environment):
    """No episode ends by itself, and every observation is new and too long for the prompt."""

    def tasks(self, split):
        return [Task(f"{split}-{n}", f"{n}") for n in range(4)]

    def play(self, task):
        while True:
            yield Observation(random.randbytes(200).hex(), reward=random.randrange(2))
