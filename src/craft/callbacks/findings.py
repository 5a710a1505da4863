"""Raises each finding once, on the console and in `warnings.json`."""

import logging
from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

from lightning import Callback, Trainer

from craft.datamodules.player import Rollouts
from craft.files.secrets import conceal
from craft.learning.diagnosis import Signs, during_training, signs_of
from craft.lit_module import CraftModule, StepOutput
from craft.runs.findings import Finding, write_findings

log = logging.getLogger(__name__)


class Findings(Callback):
    def __init__(self) -> None:
        self.found: list[Finding] = []
        self.watches = True
        self._history: list[Signs] = []

    def add(self, findings: Iterable[Finding], step: int = 0, speak: bool = True) -> None:
        for finding in findings:
            if all(finding.name != earlier.name for earlier in self.found):
                self.found.append(replace(finding, message=conceal(finding.message), step=step))
                if speak:
                    log.warning("Warning, %s", self.found[-1])

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: CraftModule, outputs: StepOutput, batch: Rollouts, batch_idx: int
    ) -> None:
        if not self.watches:
            return
        known = len(self.found)
        self._history.append(signs_of(batch, outputs["batch"], outputs["figures"], pl_module.experiment))
        self.add(during_training(self._history, pl_module.experiment), pl_module.step, trainer.is_global_zero)
        if pl_module.run.is_ours and len(self.found) > known:
            write_findings(pl_module.run.path, self.found)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: CraftModule, checkpoint: dict[str, Any]
    ) -> None:
        raised = [
            asdict(finding) for finding in self.found if finding.step
        ]  # The others follow from the config.
        checkpoint["findings"] = {"raised": raised, "history": [signs._asdict() for signs in self._history]}

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: CraftModule, checkpoint: dict[str, Any]
    ) -> None:
        stored = checkpoint.get("findings", {"raised": [], "history": []})
        self._history = [Signs(**signs) for signs in stored["history"]]
        self.found = [finding for finding in self.found if not finding.step]
        for finding in stored["raised"]:
            self.add([Finding(**finding)], finding["step"], speak=False)
