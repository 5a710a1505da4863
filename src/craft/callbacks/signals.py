"""SIGTERM and Ctrl-C become a request to stop, which the ranks act on together."""

import signal
import threading
from types import FrameType

from lightning import Callback, LightningModule, Trainer

from craft.status import Status


class StopOnSignal(Callback):
    """Replaces Lightning's handler, which starts a collective call from inside the signal, on one rank.

    Lightning puts the earlier handlers back when it has finished.
    """

    def __init__(self, status: Status) -> None:
        self._status = status

    def on_sanity_check_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_train_start(trainer, pl_module)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._request_stop)
            signal.signal(signal.SIGINT, self._request_stop)

    def _request_stop(self, number: int, frame: FrameType | None) -> None:
        if self._status.stop_reason and number == signal.SIGINT:
            raise KeyboardInterrupt  # A second Ctrl-C does not wait.
        self._status.stop_reason = f"Stopped by {signal.Signals(number).name}."
