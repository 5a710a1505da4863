"""The work of `craft check`: the steps by which a run starts, each reported, and none ending the rest."""

import importlib.util
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.loggers import Logger
from omegaconf import DictConfig, OmegaConf

from craft.callbacks import Checkpoints
from craft.callbacks.arrangement import arrange
from craft.cluster.hardware import Hardware
from craft.cluster.ranks import Ranks
from craft.config import build, read_settings
from craft.config.composing import instantiate_all
from craft.config.released import hold_settings
from craft.errors import CraftError
from craft.experiment import (
    Experiment,
    open_teacher,
)
from craft.methods import Method
from craft.planning.data_checks import DataChecks
from craft.planning.estimate import GIB, Workload
from craft.planning.findings import Found, Lacks, Report, Status
from craft.planning.memory import Capacity, Fit
from craft.planning.shape import Shape
from craft.policy.families import why_no_sharing
from craft.policy.source import ModelSource
from craft.runs.folder import RunFolder
from craft.samplers import Sampler
from craft.samplers.vllm import VllmSampler

SKILL_TOKENS = 1024
"""Allowed for skills where there are no tasks to look them up for."""


class Checks:
    def __init__(
        self, config: DictConfig, gpu_memory: float | None, data: bool, rehearsing: bool = False
    ) -> None:
        self._rehearsing = rehearsing
        self._config, self._gpu_memory, self._with_data = config, gpu_memory, data
        self._settings = read_settings(config)
        self._found = Found()

    def run(self) -> Iterator[tuple[str, Status, str]]:
        # First, as an old run's checkpoint may hold settings for the rest.
        yield from self._reports(self._run_dir)
        data = DataChecks(self._settings, self._found, self._with_data)
        yield from self._reports(self._callbacks, self._method, self._hardware, self._model)
        yield from self._reports(data.data, data.examples, data.retriever, data.skills, data.prompts)
        yield from self._reports(self._teacher, self._sampler, self._resume, self._disk, self._memory)

    @staticmethod
    def _reports(*checks: Callable[[], Report | None]) -> Iterator[tuple[str, Status, str]]:
        for check in checks:
            topic = check.__name__.lstrip("_")
            try:
                if report := check():
                    yield topic, *report
            except Lacks as lack:
                yield topic, "skip", f"needs the {lack}"
            except CraftError as error:
                yield topic, "FAIL", str(error)

    def _run_dir(self) -> Report | None:
        settings = self._settings
        run = self._found["run folder"] = RunFolder.choose(settings.run_dir, settings.ckpt_path, "run")
        self._config = OmegaConf.merge(self._config, {"run_dir": str(run.path)})  # type: ignore[assignment]
        hold_settings(self._config, run.resumed)
        self._settings = read_settings(self._config)
        return ("ok", str(run.path)) if settings.run_dir or run.resumed else None

    def _callbacks(self) -> Report:
        settings = self._settings
        callbacks = instantiate_all("callbacks", settings.callbacks, lightning.Callback)
        loggers = instantiate_all("logger", settings.logger, Logger)  # type: ignore[type-abstract]
        if run := self._found.get("run folder"):
            arrange(callbacks, settings, run)
        self._found["callbacks"] = callbacks
        return "ok", ", ".join(type(built).__name__ for built in (*callbacks, *loggers)) or "none"

    def _method(self) -> Report:
        method = self._found["method"] = build("method", self._settings.method, Method)
        return "ok", type(method).__name__

    def _hardware(self) -> Report:
        trainer, planned = self._settings.trainer, 0
        if self._gpu_memory:
            if trainer.accelerator == "cpu":
                raise CraftError("--gpu-memory plans for GPUs, and this run uses the CPU. Add trainer=gpu.")
            devices = trainer.devices
            planned = (
                max(devices) + 1 if isinstance(devices, list) else 1 if devices == "auto" else abs(devices)
            )
        hardware = self._found["hardware"] = Hardware.find(trainer, planned)
        text = (
            f"{hardware.nodes} x {len(hardware.devices)} {'GPU' if hardware.on_gpu else 'CPU process'}, "
            f"strategy {hardware.strategy}, passes in {str(hardware.dtype).removeprefix('torch.')}"
        )
        if not hardware.on_gpu and trainer.accelerator != "cpu":
            return "warn", f"{text}\nPyTorch sees no GPU. To plan for some, add --gpu-memory GIB."
        return "ok", text + (f" (planned, {self._gpu_memory:g} GiB each)" if planned else "")

    def _model(self) -> Report:
        model = self._settings.model
        source = ModelSource.open(model.path, weights=False)
        shape = Shape.of(source.config, model)
        self._found |= {"model": source, "model's size": shape}
        text = f"{model.path}: {shape.parameters:,} parameters, {shape.trained:,} trained"
        if not self._gpu_memory and source.folder == Path(model.path).expanduser():
            ModelSource.open(model.path)  # A folder must hold its weights already.
        if model.share_prefixes and (reason := why_no_sharing(source.config)):
            return "warn", f"{text}\nPrefixes are not shared, so steps are slower: {reason}."
        return "ok", text

    @property
    def _longest_prompt(self) -> int:
        allowance = SKILL_TOKENS if self._found.get("skills") else 0
        return self._found.get("longest prompt", self._settings.prompt.max_tokens + allowance)

    def _teacher(self) -> Report | None:
        settings, other = self._settings, None
        if used := self._found["method"].needs_teacher:
            max_tokens = self._longest_prompt + settings.rollout.max_response_tokens
            other = open_teacher(settings, self._found["model"], max_tokens, weights=False)
        self._found["teacher"] = other
        weights = settings.teacher.path or settings.teacher.weights
        return ("ok", f"weights: {weights}; hint: {settings.teacher.hint}") if used else None

    def _sampler(self) -> Report:
        sampler = self._found["sampler"] = build("sampler", self._settings.sampler, Sampler)  # type: ignore[type-abstract]
        ranks = self._found["hardware"].ranks
        sampler.check_model(self._found["model"])
        absent = isinstance(sampler, VllmSampler) and importlib.util.find_spec("vllm") is None
        if self._gpu_memory and absent and ranks % self._found["sampler"].tensor_parallel == 0:
            return "warn", "vLLM is not installed here. The planned machine needs it."
        sampler.check(ranks, self._longest_prompt + self._settings.rollout.max_response_tokens)
        return "ok", type(sampler).__name__

    def _resume(self) -> Report | None:
        found = self._found
        if not (run := found.get("run folder")) or not run.resumed:
            return None
        if not found["model"].weight_files():
            raise Lacks("base model's weights")
        parts = ("hardware", "environment", "method", "sampler", "model", "prompts", "skills")
        built: list[Any] = [*(found[name] for name in parts), *found["data"], self._longest_prompt]
        built.append(found["teacher"])
        experiment = Experiment(self._settings, *built)
        resolved: Any = OmegaConf.to_container(self._config, resolve=True)
        resolved["caveats"] = experiment.env.caveats()
        run.describe(resolved | {"facts": experiment.env.facts()}, experiment.identity())
        return "ok", f"from step {run.start_step}"

    def _disk(self) -> Report:
        run, shape = self._found["run folder"], self._found["model's size"]
        averaged = self._settings.teacher.weights == "ema" and self._found["method"].needs_teacher
        size = shape.checkpoint_bytes + 4 * shape.trained * averaged
        savers = [callback for callback in self._found["callbacks"] if isinstance(callback, Checkpoints)]
        steps = range(run.start_step + 1, self._settings.steps + 1)
        kept = sum(step % saver.keep_every == 0 for saver in savers if saver.keep_every for step in steps)
        # The old checkpoint stays until the new one is whole. The newest kept one is a link to it.
        copies = max(2, kept + 1) - run.last_checkpoint.exists() if savers else 0
        text = f"{_gib(copies * size)} for {copies} checkpoints of {_gib(size)}"
        if self._gpu_memory:
            return "ok", f"the planned machine needs {text}"
        folder = next(folder for folder in (run.path, *run.path.parents) if folder.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise CraftError(f"Cannot write to {run.path}: {folder} is not a writable folder.")
        free = shutil.disk_usage(folder).free
        return "ok" if copies * size <= free else "FAIL", f"{text}; {_gib(free)} are free in {folder}"

    def _memory(self) -> Report:
        found = self._found
        workload = Workload(
            found["model's size"],
            self._settings,
            found["hardware"],
            found["sampler"],
            found["method"],
            self._longest_prompt,
            teacher=found["teacher"] and Shape.of_frozen(found["teacher"].config, self._settings.model),
        )
        if self._gpu_memory:
            capacity = Capacity(self._gpu_memory * GIB, None)
        else:
            capacity = Capacity.find(workload.hardware, Ranks())
        fit = Fit.choose(workload, capacity)
        plan, problem = fit.plan, fit.problem()
        head = f"{plan}, prompts of {self._longest_prompt:,} tokens"
        if capacity.gpu and isinstance(workload.sampler, VllmSampler):
            head += f", vLLM takes {plan.sampler_fraction:.2f} of each GPU in rollouts"
        lines = [head, f"{'GiB':<10} {'each GPU' if capacity.gpu else 'process':>8} {'node RAM':>9}"]
        for phase, host in fit.estimate.host.items():
            parts = sorted(fit.estimate.device.get(phase, {}).items(), key=lambda part: -part[1])
            listed = ", ".join(f"{name} {size / GIB:.1f}" for name, size in parts if size >= GIB / 20)
            need = f"{fit.phases[phase] / GIB:.1f}" if parts else "-"
            lines.append(f"{phase:<10} {need:>8} {host / GIB:9.1f}  {listed}".rstrip())
        if not problem:
            return "ok", "\n".join(lines)
        return "warn" if self._rehearsing else "FAIL", "\n".join([*lines, problem])  # A rehearsal will tell.


def _gib(size: float) -> str:
    return f"{size / GIB:,.1f} GiB" if size >= GIB else f"{size / 2**20:.1f} MiB"
