"""Environments and callbacks that make things happen while a batch is played ahead."""

import os
import random
import signal
import threading
from pathlib import Path

import lightning
from support import Tutored

from craft.errors import EnvironmentUnavailable

UPDATING = threading.Event()


class Lottery(Tutored):
    """Its rewards depend on the global generator. `mishap` strikes once, in the rollout of `step`."""

    def __init__(self, mishap=None, step=0, marker=""):
        self.mishap, self.step, self.marker = mishap, step, Path(marker)

    def judge(self, episodes, progress):
        on_first_rank = os.environ.get("RANK", "0") == "0"
        training = episodes[0].task.id.startswith("train")
        if training and on_first_rank and progress.steps_done + 1 == self.step and not self.marker.exists():
            self.marker.touch()
            getattr(self, self.mishap)()
        for episode in episodes:
            episode.reward += random.random()
        return episodes

    def kill(self):
        os.kill(os.getpid(), signal.SIGKILL)

    def terminate(self):
        """After the step's last chance to stop before it changes the weights."""
        assert UPDATING.wait(60), "The rollout does not run beside the update."
        os.kill(os.getpid(), signal.SIGTERM)

    def outage(self):
        raise EnvironmentUnavailable("The judge is down.")

    def bug(self):
        raise ValueError("a bug in the judge")


class Watcher(lightning.Callback):
    """Sets UPDATING in the update of `step`. With `phase`, it asks for a stop or fails in that instead."""

    def __init__(self, step, phase=None, fails=False):
        self.step, self.phase, self.fails = step, phase, fails
        UPDATING.clear()

    def setup(self, trainer, module, stage):
        def listen(phase, *_):
            if (module.step + 1, phase) == (self.step, self.phase):
                if self.fails:
                    raise ValueError("a bug in the step")
                module.status.stop_reason = "Stopped by a test."

        module.status.listeners.append(listen)

    def on_before_backward(self, trainer, module, loss):
        if module.step + 1 == self.step:
            UPDATING.set()
