"""Overrides under which a run that overfills its GPU fits. Each is planned before it is offered."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from craft.config.settings import LORA_LR, Settings
from craft.planning.estimate import GIB, Workload
from craft.planning.fit import Fit
from craft.planning.shape import Shape
from craft.samplers.transformers import TransformersSampler
from craft.samplers.vllm import VllmSampler

Changes = Mapping[str, Any]
SHARDED = {"trainer.strategy": "fsdp"}
_LORA_RANK = 32
_SHORTEST = 256


def _with(settings: Any, key: str, value: object) -> Any:
    name, _, rest = key.partition(".")
    return settings.model_copy(update={name: _with(getattr(settings, name), rest, value) if rest else value})


def changed(workload: Workload, changes: Changes, shape_of: Callable[[Settings], Shape]) -> Workload:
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
    strategies = [{}] if workload.hardware.strategy == "fsdp" else [{}, SHARDED]
    weights: list[Changes] = [{}]
    # A resumed run cannot change what it trains.
    if workload.training and not settings.model.lora.rank and settings.ckpt_path is None:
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


def advise(fit: Fit, shape_of: Callable[[Settings], Shape]) -> str:
    """It ends with `Add` and the overrides, or says that there are none."""
    shapes: dict[int, Shape] = {}

    def remembered(settings: Settings) -> Shape:
        rank = settings.model.lora.rank
        return shapes.get(rank) or shapes.setdefault(rank, shape_of(settings))

    in_ram: tuple[Changes, str] | None = None
    for changes in filter(None, _candidates(fit.workload)):
        tried = Fit.choose(changed(fit.workload, changes, remembered), fit.capacity)
        if tried.faults():
            continue
        if fit.capacity.host is None and tried.plan.offload == "all":
            in_ram = in_ram or (changes, f"{math.ceil(max(tried.estimate.host.values()) / GIB)} GiB of RAM")
            continue
        other = f"With {in_ram[1]}, {_typed(in_ram[0])} is enough. Few machines have that. " if in_ram else ""
        return f"{other}Add {_typed(changes)}"
    if in_ram:
        return f"It fits a machine with {in_ram[1]}. Add {_typed(in_ram[0])}"
    return "Nothing that the plan can change makes it fit. Use a smaller model, or more or larger GPUs."
