"""A bar with the step, the phase, success and the time left. Off a terminal, one line a step."""

import time
from datetime import timedelta

from lightning import Callback, Trainer
from rich import get_console, progress

from craft.lit_module import CraftModule, StepOutput
from craft.report.headline import HEADLINES, SUCCESS, Headline


class Progress(Callback):
    """Shows a bar with the step, its phase, the latest results and the time left.

    If the output is not a terminal, it prints one line for each step instead.
    """

    def __init__(self) -> None:
        self._training: dict[str, float] = {}
        self._left = "-:--:--"
        self._bar = progress.Progress(
            progress.TextColumn("step {task.completed}/{task.total}"),
            progress.BarColumn(bar_width=12),
            progress.TextColumn("{task.description:<18}"),
            progress.TextColumn("{task.fields[figures]}"),
            refresh_per_second=4,
            transient=True,
            disable=not get_console().is_terminal,
        )

    def setup(self, trainer: Trainer, pl_module: CraftModule, stage: str) -> None:
        self._module = pl_module
        if stage != "fit" and len(self._bar.columns) > 1:  # An evaluation alone has phases, and no steps.
            self._bar.columns = self._bar.columns[2:3]
        if trainer.is_global_zero and not self._bar.tasks:
            self._task = self._bar.add_task("", total=pl_module.experiment.settings.steps, figures="")
            pl_module.status.listeners.append(self._show)
        if trainer.is_global_zero:
            self._bar.start()

    def _figures(self) -> str:
        evaluations = self._module.state.evaluations
        figures = self._training | evaluations.get(max(evaluations, default=0), {})
        headline = HEADLINES[self._module.experiment.settings.evaluation.headline]
        headline = headline.among(figures) if evaluations else headline

        def shown(prefix: str, figure: Headline) -> str:
            value = figures.get(f"{prefix}/{figure.name}")
            return "-" if value is None else figure.show(value, decimals=0)

        if f"train/{headline.name}" in figures or headline == SUCCESS:
            line = f"{headline.label} {shown('train', headline)} (val {shown('val', headline)})"
        else:
            line = (
                f"val {headline.label} {shown('val', headline)} (training success {shown('train', SUCCESS)})"
            )
        if "hinted/success" in figures:
            line += f"  hinted success {shown('hinted', SUCCESS)}"
        return f"{line}  {self._left} left"

    def _show(self, phase: str, done: int, total: int) -> None:
        if self._module.status.stop_reason:
            phase = "stopping"
        phase = f"{phase} {done}/{total}" if total > 1 else phase
        self._bar.update(self._task, completed=self._module.step, description=phase, figures=self._figures())

    def on_train_start(self, trainer: Trainer, pl_module: CraftModule) -> None:
        self._started, self._first_step = time.monotonic(), self._module.step

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: CraftModule, outputs: StepOutput, batch: object, batch_idx: int
    ) -> None:
        self._training = outputs["figures"]

    def on_train_epoch_end(self, trainer: Trainer, pl_module: CraftModule) -> None:
        step, steps = self._module.step, self._module.experiment.settings.steps
        pace = (time.monotonic() - self._started) / (step - self._first_step)
        self._left = str(timedelta(seconds=round(pace * (steps - step))))
        if trainer.is_global_zero and self._bar.disable:
            print(f"step {step}/{steps}  {self._figures()}", flush=True)

    def teardown(self, trainer: Trainer, pl_module: CraftModule, stage: str) -> None:
        self._bar.live.stop()

    def on_exception(self, trainer: Trainer, pl_module: CraftModule, exception: BaseException) -> None:
        self._bar.live.stop()
