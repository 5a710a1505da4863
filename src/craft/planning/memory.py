"""A run's memory plan: made before its weights download, and again once all its ranks have met."""

import logging
import sys
from dataclasses import replace

from craft.cluster.hardware import MemoryPlan
from craft.cluster.ranks import Ranks
from craft.errors import CraftError
from craft.experiment import Experiment, with_settings
from craft.planning.advice import advise
from craft.planning.estimate import Workload
from craft.planning.fit import Capacity, Fit
from craft.planning.shape import Shape
from craft.samplers.transformers import TransformersSampler

log = logging.getLogger(__name__)


def explain(fit: Fit, experiment: Experiment) -> str | None:
    return advise(fit, lambda settings: Shape.of(experiment.source.config, settings.model))


def _refuse_hopeless(fit: Fit, experiment: Experiment) -> None:
    if fit.is_hopeless:
        problem = explain(fit, experiment)
        raise CraftError(f"The weights, gradients and optimiser state alone overfill the GPU. {problem}")


def choose_strategy(workload: Workload, capacity: Capacity) -> Fit:
    """With `trainer.strategy=auto`, a run that fits its one GPU only by offloading all gets FSDP."""
    fit, hardware = Fit.choose(workload, capacity), workload.hardware
    left_open = workload.settings.trainer.strategy == "auto" and hardware.strategy == "single"
    # Lightning starts no FSDP in a notebook or at Python's prompt.
    interactive = hasattr(sys, "ps1") or sys.flags.interactive
    if not (left_open and capacity.gpu and capacity.host and fit.faults()) or interactive:
        return fit
    sharded = Fit.choose(replace(workload, hardware=replace(hardware, strategy="fsdp")), capacity)
    if sharded.faults():
        return fit
    log.info("The run fits this GPU only with trainer.strategy=fsdp, which leaves the gradient unchanged.")
    return sharded


def fit_to_machine(experiment: Experiment) -> Experiment:
    """Before the weights download, for a run whose Trainer comes from its config."""
    if not experiment.hardware.on_gpu:
        return experiment
    fit = choose_strategy(Workload.of(experiment), Capacity.find(experiment.hardware, Ranks()))
    _refuse_hopeless(fit, experiment)
    if (hardware := fit.workload.hardware) == experiment.hardware:
        return experiment
    return replace(with_settings(experiment, {"trainer": {"strategy": "fsdp"}}), hardware=hardware)


def plan_memory(experiment: Experiment, ranks: Ranks | None = None) -> MemoryPlan:
    """All of `ranks` call it together. A run that may yet fit, with shorter texts, is warned and goes on."""
    fit = Fit.choose(Workload.of(experiment), Capacity.find(experiment.hardware, ranks or Ranks()))
    _refuse_hopeless(fit, experiment)
    if problem := explain(fit, experiment):
        log.warning("This run may not fit in memory; `craft check` shows the parts. %s", problem)
    if experiment.hardware.on_gpu:
        log.info("Memory: %s, by an estimate that `craft check` shows.", fit.plan)
    if fit.plan.sampler_rows and isinstance(experiment.sampler, TransformersSampler):
        experiment.sampler.rows = fit.plan.sampler_rows
    return fit.plan
