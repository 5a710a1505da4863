"""AdamW for a run: its learning rate, where its moments rest, and what becomes of a bad gradient."""

import logging
import math
from collections.abc import Callable

import torch

from craft.cluster.ranks import Ranks
from craft.config.settings import Settings
from craft.errors import CraftError
from craft.learning.gradients import HostAdamW, clip_gradients, move_moments
from craft.policy.model import Policy
from craft.policy.weights import trained_parameters
from craft.runs.state import RunState

log = logging.getLogger(__name__)


class Optimiser:
    def __init__(
        self, policy: Policy, offload: str, state: RunState, settings: Callable[[], Settings]
    ) -> None:
        self._policy, self._offload, self._state, self._settings = policy, offload, state, settings
        self._adamw: torch.optim.Optimizer | None = None
        self.half_applied = False
        """Whether the weights hold some of a step's updates."""

    def for_fit(self) -> torch.optim.Optimizer:
        """A second fit goes on with the moments of the first."""
        if self._adamw is None:
            kind = HostAdamW if self._offload == "moments" else torch.optim.AdamW
            parameters, decay = (
                trained_parameters(self._policy).values(),
                self._settings().update.weight_decay,
            )
            # The default kernels on a GPU would hold a second copy of the moments.
            self._adamw = kind(parameters, self.next_lr, weight_decay=decay, fused=True)
            self._scheduled_lr = self.next_lr
        self.schedule()
        return self._adamw

    def forget(self) -> None:
        """The weights have been replaced."""
        self._adamw, self.half_applied = None, False

    @property
    def lr(self) -> float:
        assert self._adamw is not None
        return self._adamw.param_groups[0]["lr"]

    @property
    def next_lr(self) -> float:
        taken_over = self._state.callback_lr
        return self._settings().learning_rate(self._state.step + 1) if taken_over is None else taken_over

    def notice_callback_lr(self) -> None:
        if self._adamw and self.lr != self._scheduled_lr:
            self._state.callback_lr = float(self.lr)

    def schedule(self) -> None:
        """Ahead of the step, as Lightning's schedulers do, so that a callback has the last word."""
        assert self._adamw is not None
        self.notice_callback_lr()
        self._scheduled_lr = self._adamw.param_groups[0]["lr"] = self.next_lr

    def rest(self) -> None:
        if self._adamw and self._offload in ("idle", "moments"):
            move_moments(self._adamw, torch.device("cpu"))

    def wake(self) -> None:
        if self._adamw and self._offload == "idle":
            move_moments(self._adamw, self._adamw.param_groups[0]["params"][0].device)

    def step(self, apply: Callable[[], object], ranks: Ranks) -> float | None:
        """Clips the gradient and calls `apply`. Returns its norm, or None if that is not finite."""
        assert self._adamw is not None
        update, state = self._settings().update, self._state
        norm = clip_gradients(self._adamw.param_groups[0]["params"], update.max_grad_norm, ranks)
        if math.isfinite(norm):
            apply()
        self._adamw.zero_grad()
        state.skipped_in_a_row = 0 if math.isfinite(norm) else state.skipped_in_a_row + 1
        if state.skipped_in_a_row >= update.max_skipped_updates:
            raise CraftError(
                f"The gradient was not finite in {state.skipped_in_a_row} updates in a row, the last in step "
                f"{state.step + 1} (update.max_skipped_updates)."
            )
        if state.skipped_in_a_row:
            log.warning("Step %d: the gradient is not finite, so one update is skipped.", state.step + 1)
        return None if state.skipped_in_a_row else norm

    def require_whole_step(self) -> None:
        if self.half_applied:
            raise CraftError(
                f"Step {self._state.step + 1} is only partly applied. "
                "Go on from a checkpoint, with ckpt_path."
            )
