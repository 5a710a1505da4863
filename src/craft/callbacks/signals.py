"""SIGTERM and Ctrl-C become a request to stop, which the ranks act on together."""

import signal
import threading
from types import FrameType
from typing import TYPE_CHECKING

from lightning import Callback, Trainer

if TYPE_CHECKING:
    from craft.lit_module import CraftModule


class StopOnSignal(Callback):
    """Replaces Lightning's handler, which starts a collective call from inside the signal, on one rank.

    Lightning puts the earlier handlers back when it has finished.
    """

    def on_sanity_check_start(self, trainer: Trainer, pl_module: "CraftModule") -> None:
        self.on_train_start(trainer, pl_module)

    def on_train_start(self, trainer: Trainer, pl_module: "CraftModule") -> None:
        self._status = pl_module.status
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._request_stop)
            signal.signal(signal.SIGINT, self._request_stop)

    def _request_stop(self, number: int, frame: FrameType | None) -> None:
        if self._status.stop_reason and number == signal.SIGINT:
            raise KeyboardInterrupt  # A second Ctrl-C does not wait.
        self._status.stop_reason = f"Stopped by {signal.Signals(number).name}."
