"""What to change where memory is short: overrides that are planned to fit, or else the keys worth trying."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

from craft.cluster.hardware import Hardware, MemoryPlan
from craft.config.settings import LORA_LR, Settings
from craft.planning.estimate import GIB, Workload
from craft.planning.fit import Fit
from craft.planning.shape import Shape
from craft.samplers import Sampler
from craft.samplers.transformers import TransformersSampler
from craft.samplers.vllm import VllmSampler

Changes = Mapping[str, Any]
PHASES = {"sync": "rollout", "evaluation": "rollout"} | dict.fromkeys(
    ("old", "teacher", "reference", "credit"), "scoring"
)
"""The estimate's name for a phase that a run reports, where it has another."""
_LORA_RANK = 32
_SHORTEST = 256


def _may_take_lora(settings: Settings) -> bool:
    """A resumed run cannot change what it trains."""
    return not settings.model.lora.rank and settings.ckpt_path is None


def remedies(
    settings: Settings, hardware: Hardware, sampler: Sampler, plan: MemoryPlan, short: Collection[str]
) -> list[str]:
    """The cheapest first. `short` has the phases that overfill a device, and any of `RAM` and `cache`."""
    gpu, sharded = hardware.on_gpu, hardware.strategy == "fsdp"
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
        f"model.lora.rank={_LORA_RANK}": _may_take_lora(settings),
        "a lower rollout.tasks_per_step": ram,
        "a lower prompt.max_tokens or rollout.max_response_tokens": True,
    }
    return [remedy for remedy, applies in useful.items() if applies]


def _with(settings: Any, key: str, value: object) -> Any:
    name, _, rest = key.partition(".")
    return settings.model_copy(update={name: _with(getattr(settings, name), rest, value) if rest else value})


def _changed(workload: Workload, changes: Changes, shape_of: Callable[[Settings], Shape]) -> Workload:
    settings, sampler, hardware = workload.settings, workload.sampler, workload.hardware
    for key, value in changes.items():
        if key == "sampler":
            sampler = TransformersSampler()
        elif key == "sampler.memory_fraction" and isinstance(sampler, VllmSampler):
            sampler = VllmSampler(sampler.tensor_parallel)
        else:
            settings = _with(settings, key, value)
    cut = workload.settings.prompt.max_tokens - settings.prompt.max_tokens
    return replace(
        workload,
        settings=settings,
        sampler=sampler,
        hardware=replace(hardware, strategy=changes.get("trainer.strategy", hardware.strategy)),
        shape=shape_of(settings) if "model.lora.rank" in changes else workload.shape,
        max_prompt_tokens=workload.max_prompt_tokens - cut,
    )


def _candidates(workload: Workload) -> Iterator[Changes]:
    """First those that keep the gradient, then LoRA, and last those that shorten the task."""
    settings, update = workload.settings, workload.settings.update
    freed: dict[str, Any] = {
        f"update.{key}": "auto"
        for key in ("offload", "micro_batch_tokens", "keep_gathered")
        if getattr(update, key) not in ("auto", False)
    }
    if workload.training and not settings.model.activation_checkpointing:
        freed["model.activation_checkpointing"] = True
    samplers: list[Changes] = [{}]
    if isinstance(vllm := workload.sampler, VllmSampler):
        if vllm.memory_fraction:
            freed["sampler.memory_fraction"] = "null"
        # The other sampler would refuse the overrides of vLLM's keys.
        elif vllm.tensor_parallel == 1 and not settings.sampler.get("engine"):
            samplers.append({"sampler": "transformers"})
    strategies = [{}] if workload.hardware.strategy == "fsdp" else [{}, {"trainer.strategy": "fsdp"}]
    weights: list[Changes] = [{}]
    if workload.training and _may_take_lora(settings):
        faster = {"update.lr": LORA_LR} if update.lr < LORA_LR else {}
        weights.append({"model.lora.rank": _LORA_RANK} | faster)
    if update.offload == "auto":  # The plan keeps room on the GPU, and pays for that room in RAM.
        yield {"update.offload": "none"}
    for lengths in _lengths(workload):
        for trained in weights:
            for sampler in samplers:
                for strategy in strategies:
                    yield {**freed, **strategy, **sampler, **trained, **lengths}


def _lengths(workload: Workload) -> Iterator[Changes]:
    yield {}
    settings = workload.settings
    limits = {"rollout.max_response_tokens": settings.rollout.max_response_tokens}
    if workload.known_prompt_tokens is None:  # Otherwise the tasks set the length, and are never cut.
        limits["prompt.max_tokens"] = settings.prompt.max_tokens
    for parts in (2, 4):
        yield {key: max(_SHORTEST, limit // parts) for key, limit in limits.items() if limit > _SHORTEST}


def _typed(changes: Changes) -> str:
    return " ".join(f"{key}={str(value).lower()}" for key, value in changes.items())


def _planned_to_fit(fit: Fit, shape_of: Callable[[Settings], Shape]) -> str | None:
    """It ends with `Add` and the overrides."""
    shapes: dict[int, Shape] = {}

    def remembered(settings: Settings) -> Shape:
        rank = settings.model.lora.rank
        return shapes.get(rank) or shapes.setdefault(rank, shape_of(settings))

    in_ram: tuple[Changes, str] | None = None
    for changes in filter(None, _candidates(fit.workload)):
        tried = Fit.choose(_changed(fit.workload, changes, remembered), fit.capacity)
        if tried.faults():
            continue
        if fit.capacity.host is None and tried.plan.offload == "all":
            in_ram = in_ram or (changes, f"{math.ceil(max(tried.estimate.host.values()) / GIB)} GiB of RAM")
            continue
        other = f"With {in_ram[1]}, {_typed(in_ram[0])} is enough. Few machines have that. " if in_ram else ""
        return f"{other}Add {_typed(changes)}"
    return in_ram and f"It fits a machine with {in_ram[1]}. Add {_typed(in_ram[0])}"


def advise(fit: Fit, shape_of: Callable[[Settings], Shape]) -> str | None:
    """What does not fit, and what to do about it."""
    if not (problem := fit.problem()):
        return None
    if fit.capacity.gpu and (planned := _planned_to_fit(fit, shape_of)):
        return f"{problem}\n{planned}"
    run = fit.workload
    keys = remedies(run.settings, run.hardware, run.sampler, fit.plan, fit.faults())
    advice = f"{problem} Try {', '.join(keys)}."
    beyond = "Nothing that the plan can change makes it fit. Use a smaller model, or more or larger GPUs."
    return f"{advice}\n{beyond}" if fit.capacity.gpu else advice
