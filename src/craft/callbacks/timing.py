"""Tells Lightning's ModelCheckpoint and EarlyStopping when to act, for as long as a Trainer runs.

No setting of the loop can do that (Lightning 2.6.6). One flag of the Trainer decides whether every
ModelCheckpoint acts at each step or at each evaluation, and a run may have both kinds. A metric that a step
has not logged is stale if it is kept, and an error if it is not. Both callbacks pass over the evaluation that
a resumed job makes up for, and under manual optimisation `train_time_interval` is ignored.
"""

import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ModelCheckpoint, Timer
from lightning.pytorch.callbacks.early_stopping import EarlyStoppingReason
from torch import Tensor

from craft.callbacks.checkpoints import Checkpoints
from craft.errors import CraftError, RunStopped
from craft.lit_module import CraftModule
from craft.report.runs import STOPPED_EARLY
from craft.runs import lightning_private as private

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


def check_interval(name: str, callback: ModelCheckpoint) -> None:
    if not isinstance(private.schedule_of(callback).interval, timedelta | None):
        raise CraftError(
            f"callbacks.{name}.train_time_interval must be given as "
            "{_target_:datetime.timedelta,minutes:30}."
        )


def _check_stopping(callback: EarlyStopping, trainer: Trainer) -> None:
    """It checks in one of these two hooks, and in neither during a sanity check."""
    stage, trainer.state.stage = trainer.state.stage, None
    EarlyStopping.on_validation_end(callback, trainer, trainer.lightning_module)
    EarlyStopping.on_train_epoch_end(callback, trainer, trainer.lightning_module)
    trainer.state.stage = stage


class CallbackTiming(Checkpoint):
    """A `Checkpoint`, as Lightning calls those after every hook that may log."""

    best_model_path = ""

    def __init__(self, named: Mapping[str, Callback], own: Sequence[Checkpoints]) -> None:
        self._named, self._own = named, own
        self._parts = [
            _Part(name, callback, private.schedule_of(callback))  # type: ignore[arg-type]
            for kind in (EarlyStopping, ModelCheckpoint)  # A checkpoint holds its step's verdict.
            for name, callback in named.items()
            if _has_lightnings_timing(callback, kind)
        ]
        self._savers = [c for c in named.values() if isinstance(c, ModelCheckpoint)]
        self._rescuers = [saver for saver in self._savers if saver.save_on_exception]
        self._taken = [(part.callback, hook) for part in self._parts for hook in _TIMED_HOOKS]
        self._taken += [(saver, "on_exception") for saver in self._rescuers]
        self._logged_step: int | None = None

    def take_hooks(self) -> None:
        """Lightning passes over a hook that is None."""
        for callback, hook in self._taken:
            setattr(callback, hook, None)

    def teardown(self, trainer: Trainer, pl_module: CraftModule, stage: str) -> None:
        for callback, hook in self._taken:
            vars(callback).pop(hook, None)

    def state_dict(self) -> dict[str, list[str]]:
        return {"due": due} if (due := [part.name for part in self._parts if part.due]) else {}

    def load_state_dict(self, state_dict: dict[str, list[str]]) -> None:
        for part in self._parts:
            part.due = part.name in state_dict["due"]

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: CraftModule, checkpoint: dict[str, Any]
    ) -> None:
        """Amends the callbacks' states before they load them."""
        if trainer.state.fn != "fit":
            return
        states, before = checkpoint.get("callbacks", {}), checkpoint["craft"]["config"].get("callbacks", {})
        now = pl_module.experiment.settings.callbacks
        for name, callback in self._named.items():
            saved = states.get(callback.state_key)
            if isinstance(callback, EarlyStopping) and saved:
                if before.get(name) != now.get(name) or saved["patience"] != callback.patience:
                    saved |= {"patience": callback.patience, "stopping_reason": 0, "stopped_epoch": 0}
                trainer.should_stop |= bool(saved.get("stopping_reason"))
            if isinstance(callback, ModelCheckpoint) and callback.save_last:
                last = callback.format_checkpoint_name({}, callback.CHECKPOINT_NAME_LAST)
                if Path(last).parent == pl_module.run.last_checkpoint.parent.resolve():
                    callback.last_model_path = (saved or {})["last_model_path"] = last
        for timer in (callback for callback in trainer.callbacks if isinstance(callback, Timer)):  # type: ignore[attr-defined]
            spent = states.get(timer.state_key, {}).get("time_elapsed", {}).get("train", 0)
            if spent and (limit := timer.time_remaining()) is not None and spent >= limit:
                log.info("The time limit ended the last job, so its clock starts again.")
                del states[timer.state_key]

    def on_train_start(self, trainer: Trainer, pl_module: CraftModule) -> None:
        self._logged_step = pl_module.step
        for stopper in trainer.early_stopping_callbacks:  # A second fit goes on past its verdict.
            stopper.stopping_reason = EarlyStoppingReason.NOT_STOPPED
        for saver in self._savers:
            private.remember_last(saver)
        for part in self._parts:
            part.acted_at = time.monotonic()

    def on_train_epoch_start(self, trainer: Trainer, pl_module: CraftModule) -> None:
        for part in self._parts:
            part.stale = trainer.callback_metrics.get(part.callback.monitor or "")

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: CraftModule, outputs: object, batch: object, batch_idx: int
    ) -> None:
        self._logged_step = pl_module.step
        for part in self._parts:
            steps, interval = part.schedule.steps, part.schedule.interval
            if interval is not None:
                waited = time.monotonic() - part.acted_at
                part.due |= trainer.strategy.broadcast(waited >= interval.total_seconds())
            part.due |= steps > 0 and pl_module.step % steps == 0
        # Now for a training metric, which a job stopped in the evaluation would take with it.
        self._act(trainer, pl_module, [part for part in self._parts if part.callback.monitor])
        if _stopped_early(trainer):
            trainer.check_val_every_n_epoch = 1  # These weights are the run's result.

    def on_train_epoch_end(self, trainer: Trainer, pl_module: CraftModule) -> None:
        self._act(trainer, pl_module, self._parts)
        if pl_module.state.evaluated_step == pl_module.step:
            self._require_metrics(trainer)

    def on_sanity_check_end(self, trainer: Trainer, pl_module: CraftModule) -> None:
        if pl_module.step:  # The evaluation that the last job did not finish.
            self._act(trainer, pl_module, self._parts)

    def _act(self, trainer: Trainer, pl_module: CraftModule, parts: Sequence[_Part]) -> None:
        for part in parts:
            callback = part.callback
            value = trainer.callback_metrics.get(callback.monitor or "")
            waits = callback.monitor and (value is None or value is part.stale)
            if (
                not part.due
                or waits
                or (part.schedule.after_evaluation and pl_module.state.evaluated_step != pl_module.step)
            ):
                continue
            part.due, part.acted_at = False, time.monotonic()
            if isinstance(callback, ModelCheckpoint):
                is_trial = trainer.fast_dev_run  # type: ignore[attr-defined]
                if not is_trial and private.save_if_among_best(callback, trainer):
                    # Or a killed job would come back with a list of best files that no longer holds.
                    for checkpoints in self._own:
                        checkpoints.due = True
            elif not callback.stopping_reason.value:
                _check_stopping(callback, trainer)
        if _stopped_early(trainer):
            for logger in trainer.loggers:
                logger.log_metrics({STOPPED_EARLY: 1.0}, pl_module.step)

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

    def on_exception(self, trainer: Trainer, pl_module: CraftModule, exception: BaseException) -> None:
        self.teardown(trainer, pl_module, "")
        if not self._rescuers or self._logged_step is None or not pl_module.step:
            return
        if pl_module.engine.optimiser.half_applied:
            log.warning(
                "save_on_exception saves nothing: step %d is only partly applied.", pl_module.step + 1
            )
        elif trainer.world_size > 1 and not isinstance(exception, RunStopped):
            log.warning("save_on_exception saves nothing: the other ranks know nothing of this fault.")
        else:
            if self._logged_step == pl_module.step:
                for checkpoints in self._own:
                    checkpoints.save(trainer, pl_module)
            for saver in self._rescuers:
                private.save_beside_best(saver, trainer)


def _stopped_early(trainer: Trainer) -> bool:
    return any(callback.stopping_reason.value for callback in trainer.early_stopping_callbacks)


def why_stopped(trainer: Trainer, last: Path) -> str:
    """For a run that has ended before its last step without a fault."""
    for callback in trainer.early_stopping_callbacks:
        if callback.stopping_reason.value:
            reason = str(callback.stopping_reason_message).removesuffix(" Signaling Trainer to stop.")
            return f"EarlyStopping has ended this run. {reason} To train on, change or remove that callback."
    timers = [callback for callback in trainer.callbacks if isinstance(callback, Timer)]  # type: ignore[attr-defined]
    timed_out = any((left := timer.time_remaining()) is not None and left <= 0 for timer in timers)
    cause = "The time limit is reached." if timed_out else "A callback has asked to stop."
    return f"{cause} To go on, add ckpt_path={last}" if last.exists() else cause
