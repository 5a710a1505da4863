"""Tells Lightning's own callbacks when to act.

Left alone, they judge a step by the evaluation of an earlier one, miss an evaluation that a resumed job
makes up for, and under manual optimisation ignore `train_time_interval`.
"""

import logging
import math
import time
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from datetime import timedelta
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, LearningRateMonitor, ModelCheckpoint, Timer
from torch import Tensor

from craft.callbacks.checkpoints import Checkpoints
from craft.errors import CraftError, RunStopped
from craft.report.runs import STOPPED_EARLY
from craft.runs import lightning_private as private
from craft.state import RunState

log = logging.getLogger(__name__)

_TIMED_HOOKS = ("on_train_batch_end", "on_validation_end", "on_train_epoch_end")


@dataclass
class _Part:
    name: str
    callback: ModelCheckpoint | EarlyStopping
    schedule: private.Schedule
    due: bool = False
    """It stays due until a step has logged its metric."""
    acted_at: float = 0.0
    stale: Tensor | None = None
    """Its metric as an earlier step left it. Lightning keeps each until it is logged again."""


def _has_lightnings_timing(callback: Callback, kind: type[Callback]) -> bool:
    """A subclass with hooks of its own chooses its moments itself."""
    return isinstance(callback, kind) and all(
        getattr(type(callback), hook) is getattr(kind, hook) for hook in _TIMED_HOOKS
    )


class Conductor(Checkpoint):
    """A `Checkpoint`, as Lightning calls those after every hook that may log."""

    def __init__(self, named: Mapping[str, Callback], own: Sequence[Checkpoints]) -> None:
        self._named, self._own = named, own
        self._parts = [
            _Part(name, callback, private.take_schedule(callback))  # type: ignore[arg-type]
            for kind in (EarlyStopping, ModelCheckpoint)  # A checkpoint holds its step's verdict.
            for name, callback in named.items()
            if _has_lightnings_timing(callback, kind)
        ]
        for part in self._parts:
            if not isinstance(part.schedule.interval, timedelta | None):
                raise CraftError(
                    f"callbacks.{part.name}.train_time_interval must be given as "
                    "{_target_:datetime.timedelta,minutes:30}."
                )
        self._savers = [c for c in named.values() if isinstance(c, ModelCheckpoint)]
        self._rescuers = [saver for saver in self._savers if saver.save_on_exception]
        for saver in self._rescuers:
            saver.save_on_exception = False
        self._monitors = [c for c in named.values() if isinstance(c, LearningRateMonitor)]
        for monitor in self._monitors:
            private.silence(monitor)
        self._logged_step: int | None = None
        self._updated_from: int | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._state = RunState.of(pl_module)

    def state_dict(self) -> dict[str, list[str]]:
        return {"due": due} if (due := [part.name for part in self._parts if part.due]) else {}

    def load_state_dict(self, state_dict: dict[str, list[str]]) -> None:
        for part in self._parts:
            part.due = part.name in state_dict["due"]

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Amends the callbacks' states before they load them."""
        states, before = checkpoint.get("callbacks", {}), checkpoint["craft"]["config"].get("callbacks", {})
        now = self._state.experiment.settings.callbacks
        for name, callback in self._named.items():
            saved = states.get(callback.state_key)
            if isinstance(callback, EarlyStopping) and saved:
                if before.get(name) != now[name]:
                    saved |= {"patience": callback.patience, "stopping_reason": 0, "stopped_epoch": 0}
                if saved.get("stopping_reason"):
                    trainer.should_stop = True
                    if checkpoint["craft"]["evaluated_step"] != checkpoint["global_step"]:
                        trainer.num_sanity_val_steps = math.inf
            if isinstance(callback, ModelCheckpoint) and callback.save_last:
                last = callback.format_checkpoint_name({}, callback.CHECKPOINT_NAME_LAST)
                if Path(last).parent == self._state.folder.last_checkpoint.parent.resolve():
                    callback.last_model_path = (saved or {})["last_model_path"] = last
        for timer in (callback for callback in trainer.callbacks if isinstance(callback, Timer)):  # type: ignore[attr-defined]
            spent = states.get(timer.state_key, {}).get("time_elapsed", {}).get("train", 0)
            if spent and (limit := timer.time_remaining()) is not None and spent >= limit:
                log.info("The time limit ended the last job, so its clock starts again.")
                del states[timer.state_key]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._logged_step, self._memory = self._state.step, deepcopy(self._state.method_memory)
        for saver in self._savers:
            private.remember_last(saver)
        for part in self._parts:
            part.acted_at = time.monotonic()

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for part in self._parts:
            part.stale = trainer.callback_metrics.get(part.callback.monitor or "")

    def on_before_optimizer_step(
        self, trainer: Trainer, pl_module: LightningModule, optimizer: object
    ) -> None:
        self._updated_from = self._state.step

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: object, batch: object, batch_idx: int
    ) -> None:
        self._logged_step, self._memory = self._state.step, deepcopy(self._state.method_memory)
        for monitor in self._monitors:
            pl_module.log_dict(private.rates(monitor, trainer), batch_size=1)
        for part in self._parts:
            steps, interval = part.schedule.steps, part.schedule.interval
            if interval is not None:
                waited = time.monotonic() - part.acted_at
                part.due |= trainer.strategy.broadcast(waited >= interval.total_seconds())
            part.due |= steps > 0 and self._state.step % steps == 0
        # Now for a training metric, which a job stopped in the evaluation would take with it.
        self._act(trainer, [part for part in self._parts if part.callback.monitor])
        if _stopped_early(trainer):
            trainer.check_val_every_n_epoch = 1  # These weights are the run's result.

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._act(trainer, self._parts)
        if self._state.evaluated_step == self._state.step:
            self._require_metrics(trainer)

    def on_sanity_check_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._state.step:  # The evaluation that the last job did not finish.
            self._act(trainer, self._parts)

    def _act(self, trainer: Trainer, parts: Sequence[_Part]) -> None:
        state = self._state
        for part in parts:
            callback = part.callback
            value = trainer.callback_metrics.get(callback.monitor or "")
            waits = callback.monitor and (value is None or value is part.stale)
            if (
                not part.due
                or waits
                or (part.schedule.after_evaluation and state.evaluated_step != state.step)
            ):
                continue
            part.due, part.acted_at = False, time.monotonic()
            if isinstance(callback, ModelCheckpoint):
                state.rest_sampler()  # Gathering shards takes room.
                if private.save_if_among_best(callback, trainer):
                    # Or a killed job would come back with a list of best files that no longer holds.
                    for checkpoints in self._own:
                        checkpoints.due = True
            elif not callback.stopping_reason.value:
                private.check_stopping(callback, trainer)
        if _stopped_early(trainer):
            for logger in trainer.loggers:
                logger.log_metrics({STOPPED_EARLY: 1.0}, state.step)

    def _require_metrics(self, trainer: Trainer) -> None:
        """After a step and its evaluation, every metric has had its turn."""
        logged = trainer.callback_metrics
        for part in self._parts:
            monitor = part.callback.monitor
            if monitor and monitor not in logged and getattr(part.callback, "strict", True):
                close = get_close_matches(monitor, list(logged)) or sorted(logged)
                raise RunStopped(
                    f"callbacks.{part.name}.monitor={monitor} is not logged. "
                    f"The run has, among others: {', '.join(close[:8])}."
                )

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        state = self._state if self._rescuers and self._logged_step is not None else None
        if state is None or not state.step:
            return
        if self._updated_from == state.step:
            log.warning("save_on_exception saves nothing: step %d is only partly applied.", state.step + 1)
        elif trainer.world_size > 1 and not isinstance(exception, RunStopped):
            log.warning("save_on_exception saves nothing: the other ranks know nothing of this fault.")
        else:
            if self._logged_step == state.step:
                state.method_memory = self._memory  # Less what the broken step has added.
                for checkpoints in self._own:
                    checkpoints.save(trainer, state)
            for saver in self._rescuers:
                private.save_beside_best(saver, trainer)


def _stopped_early(trainer: Trainer) -> bool:
    return any(callback.stopping_reason.value for callback in trainer.early_stopping_callbacks)


def why_stopped(trainer: Trainer) -> str:
    """For a run that has ended before its last step without a fault."""
    for callback in trainer.early_stopping_callbacks:
        if callback.stopping_reason.value:
            reason = str(callback.stopping_reason_message).removesuffix(" Signaling Trainer to stop.")
            return f"EarlyStopping has ended this run. {reason} To train on, change or remove that callback."
    timers = [callback for callback in trainer.callbacks if isinstance(callback, Timer)]  # type: ignore[attr-defined]
    timed_out = any((left := timer.time_remaining()) is not None and left <= 0 for timer in timers)
    cause = "The time limit is reached." if timed_out else "A callback has asked to stop."
    last = RunState.of(trainer.lightning_module).folder.last_checkpoint
    return f"{cause} To go on, add ckpt_path={last}" if last.exists() else cause
