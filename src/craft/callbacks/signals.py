"""SIGTERM and Ctrl-C become a request to stop, which the ranks act on together."""

import os
import signal
import threading
from contextlib import suppress
from types import FrameType

from lightning import Callback, Trainer

from craft.lit_module import CraftModule


class StopOnSignal(Callback):
    """Replaces Lightning's handler, which starts a collective call from inside the signal, on one rank.

    Lightning puts the earlier handlers back when it has finished.
    """

    def on_sanity_check_start(self, trainer: Trainer, pl_module: CraftModule) -> None:
        self.on_train_start(trainer, pl_module)

    def on_train_start(self, trainer: Trainer, pl_module: CraftModule) -> None:
        self._listen(trainer, pl_module, signal.SIGTERM, signal.SIGINT)

    def on_validation_start(self, trainer: Trainer, pl_module: CraftModule) -> None:
        if trainer.state.fn == "validate":  # Lightning would ignore it. Ctrl-C has nothing to wait for.
            self._listen(trainer, pl_module, signal.SIGTERM)

    def _listen(self, trainer: Trainer, pl_module: CraftModule, *numbers: int) -> None:
        self._status, self._trainer, self._interrupted = pl_module.status, trainer, False
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                signal.signal(number, self._request_stop)

    def _request_stop(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT:
            if self._interrupted:
                raise KeyboardInterrupt  # A second Ctrl-C does not wait.
            self._interrupted = True
        if self._status.stop_reason:
            return
        name = signal.Signals(number).name
        self._status.stop_reason = f"Stopped by {name}."
        if self._trainer.is_global_zero:
            saving = ", and saving the last whole step" if self._trainer.state.fn == "fit" else ""
            with suppress(OSError):  # Not `print`, as the signal may have come in the middle of one.
                os.write(2, f"\nGot {name}. Stopping{saving}.\n".encode())
            if launcher := self._trainer.strategy.launcher:  # Another rank may be the one that hangs.
                with suppress(OSError):
                    launcher.kill(signal.SIGTERM)
