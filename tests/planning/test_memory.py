import importlib.util
from dataclasses import replace
from functools import cache

import pytest
import torch
from support import ROOT

from craft.cluster.hardware import MemoryPlan
from craft.config import compose
from craft.experiment import resolve
from craft.learning.models import Models
from craft.planning.advice import advise
from craft.planning.estimate import GIB, Workload
from craft.planning.fit import USABLE, Capacity, Fit
from craft.planning.shape import Shape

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


def advice_for(fit):
    return advise(fit, lambda settings: fit.workload.shape)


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
    assert fit.plan.offload == "none" and "Add update.offload=auto" in advice_for(fit)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["small", "large"])
def test_the_estimate_is_within_a_quarter_of_the_measured_peak(case, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    _, estimated, measured = benchmark.measure(case, tmp_path)
    assert estimated == pytest.approx(measured, rel=0.25)


def test_a_larger_card_gets_larger_micro_batches_and_fewer_gathers():
    workload = planned("qwen3b", 1, 8, 24, env="alfworld").workload
    fits = [on(workload, gib) for gib in (24, 32, 48, 80)]
    sizes = [fit.plan.micro_batch_tokens for fit in fits]
    assert sizes[0] > 8192 and sizes == sorted(sizes) and sizes[-1] == 32768
    assert "update" not in fits[0].plan.gathered and fits[-1].plan.gathered == ("scoring", "update")
    assert all(max(fit.phases.values()) <= 0.8 * fit.capacity.gpu for fit in fits)
    assert Fit.choose(workload, Capacity(None, None)).plan == MemoryPlan("none", USABLE, 8192, (), None, True)


def test_activations_are_computed_again_only_where_memory_is_tight():
    workload = planned("qwen1.7b", 1, 1, 80, "trainer=gpu", "model.activation_checkpointing=auto").workload
    plans = {gib: on(workload, gib) for gib in (141, 40)}
    assert not plans[141].plan.activation_checkpointing and plans[40].plan.activation_checkpointing
    assert all(fit.problem() is None for fit in plans.values())
    cpu = replace(workload, hardware=replace(workload.hardware, devices=[torch.device("cpu")]))
    chosen = [Fit.choose(cpu, Capacity(None, gib * GIB)).plan.activation_checkpointing for gib in (512, 64)]
    assert chosen == [False, True]


def test_micro_batches_shrink_before_the_weights_are_offloaded():
    plan = planned("qwen8b", 1, 4, 45).plan
    assert (plan.offload, plan.micro_batch_tokens) == ("idle", 4096)


def test_given_values_are_kept():
    plan = planned("qwen3b", 1, 8, 80, "update.micro_batch_tokens=5000", "update.keep_gathered=false").plan
    assert (plan.micro_batch_tokens, plan.gathered) == (5000, ())
    assert "update.keep_gathered=" in advice_for(planned("qwen8b", 1, 8, 16, "update.keep_gathered=true"))


def test_without_sharing_the_logits_of_a_micro_batch_of_replies_are_counted():
    """As in a conversation, or after short prompts. Four float32 copies are the least that autograd has."""
    fit = planned("qwen3b", 1, 8, 80, "model.share_prefixes=false", "prompt.mode=chat")
    assert fit.plan.micro_batch_tokens == 8192
    assert fit.estimate.device["update"]["activations"] > 16 * 8192 * 151936


@pytest.mark.parametrize("lora", [0, 4])
@pytest.mark.parametrize("teacher", ["self", "frozen", "ema", "model"])
def test_the_estimate_has_all_the_weights_that_a_run_holds(teacher, lora, quick, tiny_model):
    other = [f"teacher.path={tiny_model(num_hidden_layers=3)}"] if teacher == "model" else []
    settings = ["method=distill", f"teacher={teacher}", f"model.lora.rank={lora}", *other]
    experiment = resolve(compose([*quick, *settings, "trainer.precision=bf16-mixed"]))
    models = Models(experiment, torch.device("cpu"), None, MemoryPlan("none", USABLE, 8192, ()))
    held = {
        *models.policy.parameters(),
        *(average.state_dict(True).values() if (average := models.average) else ()),
    }
    with models.teacher() as found:
        held |= {*found.parameters()}
    if experiment.method.needs_reference:
        with models.reference() as found:
            held |= {*found.parameters()}
    parts = Workload.of(experiment).estimate("none").device["scoring"]
    assert sum(parts.get(name, 0) for name in ("weights", "reference", "teacher")) == sum(
        t.nbytes for t in held
    )


def test_a_large_teacher_is_sent_to_rest_in_ram():
    alone = planned("qwen1.7b", 1, 1, 56, "trainer=gpu").workload
    teacher = Shape.of_frozen(benchmark.model_config("qwen8b"), alone.settings.model)
    fit = on(replace(alone, teacher=teacher), 56)
    assert (on(alone, 56).plan.offload, fit.plan.offload) == ("none", "idle")
    assert [phase for phase, parts in fit.estimate.device.items() if "teacher" in parts] == ["scoring"]
    assert fit.estimate.host["update"] > 2 * 8_190_735_360
