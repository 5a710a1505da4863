import importlib.util
from dataclasses import replace
from functools import cache

import pytest
from support import ROOT

from craft.planning.estimate import GIB
from craft.planning.memory import USABLE, Capacity, Fit

_spec = importlib.util.spec_from_file_location("memory_estimate", ROOT / "benchmarks/memory_estimate.py")
benchmark = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(benchmark)
planned = cache(benchmark.planned)

# The published parameter count, and the paper's GPUs: how many, and of what size.
PAPER = {
    "qwen1.7b": (1_720_574_976, 8, 24),
    "qwen3b": (3_085_938_688, 8, 24),
    "qwen7b": (7_615_616_512, 4, 48),
    "qwen8b": (8_190_735_360, 4, 48),
}


def on(workload, gib, host=None):
    return Fit.choose(workload, Capacity(gib * GIB, host and host * GIB))


@pytest.mark.parametrize("env", ["alfworld", "search", "webshop"])
@pytest.mark.parametrize("model", PAPER)
def test_each_experiment_fits_the_papers_machine_with_no_flags(env, model):
    parameters, gpus, gib = PAPER[model]
    fit = planned(model, 1, gpus, gib, env=env)
    assert fit.workload.shape.parameters == parameters
    assert fit.problem() is None and fit.plan.offload != "all"
    # A card that is sold as 48 GB may report less than 45 GiB.
    assert on(fit.workload, 0.92 * gib).problem() is None


def test_offload_grows_as_the_gpu_shrinks_and_vllm_gets_what_is_left():
    workload = planned("qwen7b", 1, 4, 48, env="alfworld").workload
    assert workload.estimate("none").peak < USABLE * 48 * GIB, "at 48, `none` fits, but narrowly"
    for gib, offload in {80: "none", 48: "idle", 24: "all"}.items():
        fit = on(workload, gib)
        assert (fit.plan.offload, fit.problem()) == (offload, None)
        trainer = sum(size for part, size in fit.estimate.device["rollout"].items() if part != "vLLM")
        assert trainer / GIB + fit.plan.sampler_fraction * gib == pytest.approx(USABLE * gib)
    assert "rollout needs" in on(workload, 16).problem()
    assert "of RAM, and a node has 64.0" in on(workload, 24, host=64).problem()


def test_a_chosen_offload_is_kept_and_auto_is_offered():
    workload = planned("qwen7b", 1, 4, 48, env="alfworld").workload
    update = workload.settings.update.model_copy(update={"offload": "none"})
    fit = on(replace(workload, settings=workload.settings.model_copy(update={"update": update})), 24)
    assert fit.plan.offload == "none" and "update.offload=auto" in fit.problem()


@pytest.mark.slow
@pytest.mark.parametrize("case", ["small", "large"])
def test_the_estimate_is_within_a_quarter_of_the_measured_peak(case, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    _, estimated, measured = benchmark.measure(case, tmp_path)
    assert estimated == pytest.approx(measured, rel=0.25)
