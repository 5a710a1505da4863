"""The keys to change where memory is short: by the estimate, or in fact."""

from collections.abc import Collection

from craft.cluster.hardware import Hardware, MemoryPlan
from craft.config.settings import Settings
from craft.samplers import Sampler
from craft.samplers.transformers import TransformersSampler
from craft.samplers.vllm import VllmSampler

PHASES = {"sync": "rollout", "evaluation": "rollout"} | dict.fromkeys(
    ("old", "teacher", "reference", "credit"), "scoring"
)
"""The estimate's name for a phase that a run reports, where it has another."""


def remedies(
    settings: Settings, hardware: Hardware, sampler: Sampler, plan: MemoryPlan, short: Collection[str]
) -> list[str]:
    """The cheapest first. `short` has the phases that overfill a device, and any of `RAM` and `cache`."""
    model, gpu, sharded = settings.model, hardware.on_gpu, hardware.strategy == "fsdp"
    passes, sampling = "scoring" in short or "update" in short, "rollout" in short or "loading" in short
    device, ram, cache = gpu and bool({*short} - {"RAM"}), "RAM" in short, "cache" in short
    vllm = gpu and isinstance(sampler, VllmSampler)
    longest = settings.prompt.max_tokens + settings.rollout.max_response_tokens
    offload = {"none": "idle", "idle": "all" if sharded else "moments"}.get(plan.offload)
    share = f"sampler.memory_fraction than {plan.sampler_fraction:.2f}"
    useful = {
        "update.keep_gathered=false": any(phase in short for phase in plan.gathered),
        f"update.micro_batch_tokens={plan.micro_batch_tokens // 2}": (
            passes and plan.micro_batch_tokens > longest
        ),
        "model.activation_checkpointing=true": "update" in short and not plan.activation_checkpointing,
        f"a higher {share}": vllm and cache,
        f"a lower {share}": vllm and sampling and not cache,
        "a lower sampler.max_batch": "rollout" in short and isinstance(sampler, TransformersSampler),
        "update.offload=auto": device and settings.update.offload != "auto",
        f"update.offload={offload}": device and offload,
        "trainer=fsdp": not sharded and (gpu or hardware.ranks > 1),
        "a higher sampler.tensor_parallel": vllm and (sampling or cache) and hardware.ranks > 1,
        "a higher trainer.num_nodes": ram and sharded,
        "model.lora.rank=32": not model.lora.rank,
        "a lower rollout.tasks_per_step": ram,
        "a lower prompt.max_tokens or rollout.max_response_tokens": True,
    }
    return [remedy for remedy, applies in useful.items() if applies]
