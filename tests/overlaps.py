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
        self.judged_step = 0

    def judge(self, episodes, progress):
        if episodes[0].task.id.startswith("train"):
            self.judged_step = progress.steps_done + 1
            if self.mishap != "bug":
                self.strike_in(self.judged_step)
        for episode in episodes:
            episode.reward += random.random()
        return episodes

    def end_rollout(self):
        """A bug in the judge would only fail its episodes."""
        if self.mishap == "bug":
            self.strike_in(self.judged_step + 1)

    def strike_in(self, step):
        if os.environ.get("RANK", "0") == "0" and step == self.step and not self.marker.exists():
            self.marker.touch()
            getattr(self, self.mishap)()

    def kill(self):
        os.kill(os.getpid(), signal.SIGKILL)

    def terminate(self):
        """After the step's last chance to stop before it changes the weights."""
        assert UPDATING.wait(60), "The rollout does not run beside the update."
        os.kill(os.getpid(), signal.SIGTERM)

    def outage(self):
        raise EnvironmentUnavailable("The judge is down.")

    def bug(self):
        raise ValueError("a bug in the environment")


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
