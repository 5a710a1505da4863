"""The work of `craft check --rehearse`: the real job for three steps, in a folder that does not stay."""

import logging
import math
import shutil
import time
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from omegaconf import DictConfig

from craft.callbacks.attachments import Attachments
from craft.cluster.gauge import Gauge
from craft.cluster.toolchain import versions
from craft.commands.checking.data_checks import Result, Verdict
from craft.config.composing import instantiate_all
from craft.datamodules.player import Rollouts
from craft.datamodules.worst_case import STEPS, WorstCase
from craft.errors import CraftError
from craft.experiment import resolve
from craft.learning.engine import Engine
from craft.learning.sampler_gap import WORTH_A_WARNING
from craft.lit_module import CraftModule
from craft.planning.advice import PHASES, remedies
from craft.planning.estimate import GIB, Workload
from craft.planning.fit import USABLE, Capacity, Fit
from craft.planning.memory import fit_to_machine
from craft.planning.projection import Projection
from craft.policy.model import Policy
from craft.policy.weights import local
from craft.runs.checkpoint import lay_out_moments, restore_weights
from craft.runs.folder import RunFolder, writable_around
from craft.training import trainer_for

log = logging.getLogger(__name__)


@torch.no_grad()
def _reload(trainer: Trainer, policy: Policy, path: Path) -> None:
    """As a resume does, into weights that hold nothing of what was saved."""
    (optimizer,), strategy = trainer.optimizers, trainer.strategy
    weights = optimizer.param_groups[0]["params"]

    def sums() -> list[int]:
        states = (sorted(optimizer.state.get(weight, {}).items()) for weight in weights)
        tensors = [*weights, *(value for state in states for _, value in state)]
        return [zlib.crc32(local(tensor.detach()).cpu().flatten().numpy().data) for tensor in tensors]

    saved = sums()
    optimizer.state.clear()
    for weight in weights:
        local(weight).zero_()
    checkpoint = strategy.load_checkpoint(path)
    restore_weights(policy, checkpoint)
    lay_out_moments(checkpoint, policy)
    strategy.load_optimizer_state_dict(checkpoint)
    if sums() != saved:
        raise CraftError(
            f"The checkpoint in {path.parent} did not give back the weights and optimiser state that were "
            "saved in it."
        )


class _Rehearsal(Callback):
    """Measures on every rank. `reports` then sets the figures against the run that was asked for."""

    def __init__(self, workload: Workload, savers: list[Checkpoint]) -> None:
        self._workload, self._savers = workload, savers
        self._steps: list[dict[str, float]] = []
        self._saving = self._saved_bytes = 0.0
        self.gauge: Gauge | None = None

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self._module: CraftModule = pl_module
        self._data: WorstCase = trainer.datamodule  # type: ignore[attr-defined]
        gauge = self.gauge = Gauge(trainer.strategy.root_device)
        self._module.status.listeners.append(lambda phase, *_: gauge.enter(PHASES.get(phase) or phase))

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        kinds = ("a real one", "the longest prompts and replies", "the fullest micro-batches")
        log.info("Rehearsing step %d of %d: %s.", self._module.step + 1, STEPS, kinds[self._module.step])

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Rollouts, batch_idx: int
    ) -> None:
        played = [*batch.episodes, *batch.set_aside]
        self._steps.append(outputs["figures"] | {"turns": sum(len(episode.turns) for episode in played)})

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module, path, started = self._module, self._module.run.last_checkpoint, time.perf_counter()
        if self._savers:
            module.status.report("checkpoint", 0, 1)
            trainer.save_checkpoint(path, weights_only=False)
            self._saving = time.perf_counter() - started
            if not path.is_file():
                raise CraftError(
                    f"Rank {trainer.global_rank} does not see {path}. All nodes must share run_dir."
                )
            self._saved_bytes = path.stat().st_size
            module.status.report("loading", 0, 1)
            _reload(trainer, module.policy, path)
        assert self.gauge is not None
        self.gauge.enter("end")
        self.gauge.close()
        self._held = module.engine.scorer.ranks.gather((dict(self.gauge.gpu), dict(self.gauge.ram)))
        self._fit = Fit.choose(
            self._workload, Capacity.find(self._workload.hardware, module.engine.scorer.ranks)
        )

    def reports(self) -> Iterator[tuple[str, Verdict, str]]:
        yield "measured", *self._memory()
        yield "gap", *self._gap()
        if skipped := sum(step.get("update/skipped", 0) for step in self._steps):
            yield "gradient", "warn", f"It was not finite in {skipped:.0f} updates."
        if self._savers:
            size = f"{self._saved_bytes / 2**20:,.1f} MiB"
            yield "checkpoint", "ok", f"{size} written in {self._saving:.1f} s, and read back unchanged"
        yield "time", "ok", str(self._projection())

    def _memory(self) -> Result:
        fit, run = self._fit, self._workload
        gpu, expected, here = fit.capacity.gpu, fit.expected, len(run.hardware.devices)
        lines = [
            str(fit.plan),
            f"{'GiB':<10} {'each GPU' if gpu else 'process':>8} estimate {'node RAM':>9} estimate",
        ]
        tight = []
        for phase in (phase for phase in expected if phase in self._held[0][1]):
            device = max((on_gpu if gpu else ram)[phase] for on_gpu, ram in self._held)
            node = sum(ram[phase] for _, ram in self._held[:here])
            sizes = device, expected[phase], node, fit.estimate.host[phase]
            lines.append(
                "{:<10} {:8.2f} {:8.2f} {:9.2f} {:8.2f}".format(phase, *(size / GIB for size in sizes))
            )
            if gpu and device > (1 + USABLE) / 2 * gpu:
                tight.append(phase)
        if not tight:
            return "ok", "\n".join(lines)
        advice = ", ".join(remedies(run.settings, run.hardware, run.sampler, fit.plan, tight))
        return "warn", "\n".join([*lines, f"A GPU is nearly full in {' and '.join(tight)}. Try {advice}."])

    def _gap(self) -> Result:
        mean, most = (
            max(step.get(f"sampler/{name}", 0) for step in self._steps)
            for name in ("logp_gap", "logp_gap_max")
        )
        text = f"between the sampler's log-probabilities and the trainer's: mean {mean:.2g}, most {most:.2g}"
        if mean > WORTH_A_WARNING:
            return "warn", (
                f"{text}\nRounding alone leaves about 0.01. Set update.importance_cap=2 to correct for a "
                "larger gap."
            )
        return "ok", text

    def _projection(self) -> Projection:
        settings, experiment, ranks = (
            self._workload.settings,
            self._module.experiment,
            self._module.engine.scorer.ranks.size,
        )
        at_once = math.ceil(settings.rollout.tasks_per_step / ranks) * settings.rollout.group_size
        rounds = math.ceil(len(experiment.val_tasks) / ranks / at_once)
        saves = sum(math.ceil(settings.steps / getattr(saver, "every", 1)) for saver in self._savers)
        return Projection(
            settings,
            real=self._steps[0],
            full=self._steps[1],
            depth=self._data.depth,
            draws=1 + experiment.method.collection.resamplings,
            evaluation=rounds * len(self._data.val_dataloader()),
            saving=saves * self._saving,
            replayed=experiment.method.collection.most_added,
        )


def rehearse(config: DictConfig) -> Iterator[tuple[str, Verdict, str]]:
    """Every rank calls it, and the first gets the reports. Loggers and the run's callbacks stay out."""
    experiment = resolve(config, before_download=fit_to_machine)
    settings, workload = experiment.settings, Workload.of(experiment)
    yield "versions", "ok", "\n".join(versions(experiment.hardware.devices[0]))

    # On the run's own file system, which has the room and which all nodes see.
    parent = writable_around(Path(settings.run_dir or "runs").expanduser().resolve())
    run = RunFolder(parent / f"craft-rehearsal-{uuid.uuid4().hex[:8]}")
    callbacks = instantiate_all("callbacks", settings.callbacks, Callback).values()
    rehearsal = _Rehearsal(workload, [found for found in callbacks if isinstance(found, Checkpoint)])
    engine, attachments = Engine(experiment), Attachments(settings.unattended(), run, [rehearsal])
    module = CraftModule(engine, run, attachments.meet)
    attachments.findings.watches = False  # Its steps are made up.
    data = WorstCase(
        engine.player,
        engine.state,
        engine.ahead,
        lambda: module.engine.scorer.plan.micro_batch_tokens,
        workload.shape.shares_prefixes,
        workload.prompt_tokens,
        workload.max_turns,
    )
    try:
        with trainer_for(
            module, attachments, max_epochs=STEPS, limit_val_batches=0, max_time=None, profiler=None
        ) as trainer:
            trainer.fit(module, data)
    finally:
        if rehearsal.gauge:
            rehearsal.gauge.close()
        shutil.rmtree(run.path, ignore_errors=True)  # On any rank: a failure may cut the first one short.
    if trainer.is_global_zero:
        yield from rehearsal.reports()
