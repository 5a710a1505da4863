import pytest
import torch
from support import run

from craft.cluster.faults import explain, lacking
from craft.cluster.hardware import Hardware, MemoryPlan
from craft.config import build, compose, read_settings
from craft.errors import CraftError, RunStopped
from craft.planning.advice import remedies
from craft.samplers import Sampler


@pytest.mark.parametrize(
    ("reported", "phase", "named", "unnamed"),
    [
        (
            "update",
            "update",
            "update.micro_batch_tokens=4096, model.activation_checkpointing=true",
            "max_batch",
        ),
        ("teacher", "scoring", "update.micro_batch_tokens=4096", "activation_checkpointing"),
        ("rollout", "rollout", "sampler.max_batch", "micro_batch_tokens"),
    ],
)
def test_training_that_runs_out_names_the_keys(reported, phase, named, unnamed, quick, tmp_path):
    hoard = f"+callbacks.hoard={{_target_:mishaps.Hoard,phase:{reported}}}"
    small = ["rollout.tasks_per_step=1", "evaluation.before_training=false", "update.micro_batch_tokens=auto"]
    with pytest.raises(RuntimeError) as raised:
        run(tmp_path, *quick, *small, hoard)
    message = explain(raised.value)
    assert f"Memory ran out in the {phase} phase" in message and named in message and unnamed not in message


@pytest.mark.parametrize(
    ("error", "lack"),
    [
        (torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB"), "GPU"),
        (RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED"), "GPU"),
        (RunStopped("vLLM failed while generating: RuntimeError: CUDA Error: out of memory"), "GPU"),
        (CraftError("vLLM failed while starting: ValueError: No available memory for the cache"), "cache"),
        (OSError(12, "Cannot allocate memory"), "RAM"),
        (MemoryError(), "RAM"),
        (RuntimeError("shapes cannot be multiplied"), None),
        (KeyError("out of memory"), None),
    ],
)
def test_a_lack_of_memory_is_told_from_a_bug(error, lack):
    assert lacking(error) == lack and (explain(error) is None) == (lack is None)


def test_on_gpus_the_remedies_fit_what_lacks_and_each_is_a_valid_override():
    overrides = ["experiment=alfworld_qwen7b", "trainer.devices=4"]
    settings = read_settings(compose(overrides))
    job = settings, Hardware.find(settings.trainer, 4), build("sampler", settings.sampler, Sampler)
    plan = MemoryPlan("idle", 0.75, 16384, ("scoring",), activation_checkpointing=True)
    found = {
        short: remedies(*job, plan, [short]) for short in ("scoring", "update", "rollout", "cache", "RAM")
    }
    assert found["scoring"][:2] == ["update.keep_gathered=false", "update.micro_batch_tokens=8192"]
    assert found["update"][:2] == ["update.micro_batch_tokens=8192", "update.offload=all"]
    assert found["rollout"][0] == "a lower sampler.memory_fraction than 0.75"
    assert found["cache"][0] == "a higher sampler.memory_fraction than 0.75"
    assert not any("offload" in remedy for remedy in found["RAM"])
    read_settings(compose([*overrides, *{r for advice in found.values() for r in advice if " " not in r}]))
