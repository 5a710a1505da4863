"""Callbacks that make a rank fail."""

import atexit
import os
import signal
import subprocess
import time

import lightning
import torch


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
        module.state.status.listeners.append(lambda phase, *_: phase == self.phase and torch.empty(2**50))
