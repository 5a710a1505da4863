"""The work of `craft check`: the steps by which a run starts, each reported, and none ending the rest."""

import shutil
from collections.abc import Iterator, Sequence

from omegaconf import DictConfig

from craft.callbacks import Checkpoints
from craft.callbacks.attachments import Attachments
from craft.cluster.hardware import Hardware
from craft.cluster.ranks import Ranks
from craft.commands.checking.data_checks import DataChecks, Result, Verdict
from craft.config.settings import AUTO_SAMPLER
from craft.errors import CraftError
from craft.experiment import parts
from craft.experiment.describing import describe
from craft.learning.diagnosis import before_training
from craft.planning.estimate import GIB, Workload
from craft.planning.fit import Capacity
from craft.planning.memory import choose_strategy, explain
from craft.planning.shape import Shape
from craft.policy.families import why_no_sharing
from craft.runs.folder import RunFolder, writable_around
from craft.samplers.choice import why_slow
from craft.samplers.vllm import VllmSampler, is_installed

SKILL_TOKENS = 1024
"""Allowed for skills where there are no tasks to look them up for."""


# Each topic, with those that must have passed before it can be checked.
_NEEDS = {
    "run_dir": (),
    "callbacks": ("run_dir",),
    "method": (),
    "hardware": (),
    "model": (),
    "data": (),
    "examples": ("data",),
    "retriever": ("data",),
    "skills": ("method",),
    "prompts": ("model", "data", "skills"),
    "teacher": ("model", "skills"),
    "sampler": ("model",),
    "findings": ("data", "method", "model"),
    "resume": ("run_dir", "prompts", "teacher"),
    "disk": ("callbacks", "method", "model"),
    "memory": ("hardware", "teacher", "sampler"),
}


class Checks(DataChecks):
    def __init__(
        self, config: DictConfig, gpu_memory: float | None, ram: float | None, data: bool, rehearsing: bool
    ) -> None:
        """`gpu_memory` and `ram` describe a planned machine, in GiB."""
        super().__init__(config, data)
        self._gpu_memory, self._ram, self._rehearsing = gpu_memory, ram, rehearsing
        self._passed: set[str] = set()

    def _first_lacking(self, needs: Sequence[str]) -> str | None:
        """The check that failed, and not one that was skipped for it."""
        lacking = next((need for need in needs if need not in self._passed), None)
        return lacking and (self._first_lacking(_NEEDS[lacking]) or lacking)

    def run(self) -> Iterator[tuple[str, Verdict, str]]:
        for topic, needs in _NEEDS.items():
            try:
                cause = self._first_lacking(needs)
                result: Result | None = (
                    ("skip", f"needs the {cause}") if cause else getattr(self, f"_{topic}")()
                )
            except CraftError as error:
                result = "FAIL", str(error)
            if not result or result[0] in ("ok", "warn"):
                self._passed.add(topic)
            elif topic == "prompts":  # The rest can do with an allowance for skills.
                allowance = SKILL_TOKENS if self._experiment.skills else 0
                self._add(max_prompt_tokens=self._settings.prompt.max_tokens + allowance)
            if result:
                yield topic, *result

    def _run_dir(self) -> Result | None:
        """First, as an old run's checkpoint may hold settings for the rest."""
        given, config = self._settings, self._experiment.config.copy()
        self._run = RunFolder.choose(config, {})
        self._take_config(config)
        self._run.check_free()
        return ("ok", str(self._run.path)) if given.run_dir or self._run.resumed else None

    def _callbacks(self) -> Result:
        attached = self._attachments = Attachments(self._settings, self._run)
        built = *attached.callbacks.values(), *attached.loggers, *parts.build_metrics(self._settings).values()
        return "ok", ", ".join(type(each).__name__ for each in built) or "none"

    def _method(self) -> Result:
        self._add(method=parts.build_method(self._settings))
        return "ok", type(self._experiment.method).__name__

    def _hardware(self) -> Result:
        trainer, planned = self._settings.trainer, 0
        if self._gpu_memory:
            if trainer.accelerator == "cpu":
                raise CraftError("--gpu-memory plans for GPUs, and this run uses the CPU. Add trainer=gpu.")
            devices = trainer.devices
            planned = (
                max(devices) + 1 if isinstance(devices, list) else 1 if devices == "auto" else abs(devices)
            )
        self._add(hardware=(hardware := Hardware.find(trainer, planned)))
        text = (
            f"{hardware.nodes} x {len(hardware.devices)} {'GPU' if hardware.on_gpu else 'CPU process'}, "
            f"strategy {hardware.strategy}, passes in {str(hardware.dtype).removeprefix('torch.')}"
        )
        text += f" (planned, {self._gpu_memory:g} GiB each)" if planned else ""
        if slow := why_slow(self._settings, hardware):
            planning = "" if hardware.on_gpu else " To plan for GPUs, add --gpu-memory GIB."
            return "warn", f"{text}\n{slow}{planning}"
        return "ok", text

    def _model(self) -> Result:
        config, source, adapter = parts.open_student(self._experiment.config)
        self._take_config(config)
        self._add(source=source, adapter=adapter)
        model = self._settings.model
        shape = self._shape = Shape.of(source.config, model)
        text = f"{model.path}: {shape.parameters:,} parameters, {shape.trained:,} trained"
        if source.commit or not self._gpu_memory:  # A folder may get its weights on the planned machine.
            source.require_weights(download=False)
        if model.share_prefixes and (reason := why_no_sharing(source.config)):
            return "warn", (
                f"{text}\nPrefixes are not shared between this model's prompts, so steps are slower: "
                f"{reason}."
            )
        return "ok", text

    def _teacher(self) -> Result | None:
        teacher, experiment = self._settings.teacher, self._experiment
        self._add(teacher_source=(source := parts.open_teacher(experiment, experiment.max_prompt_tokens)))
        if not self._gpu_memory:
            parts.require_teachers_weights(source, download=False)
        if "prompts" in self._passed and parts.read_scripts(experiment, experiment.prompter):
            return "ok", "there are replies to imitate"
        text = f"weights: {teacher.path or teacher.weights}; hint: {teacher.hint}"
        return ("ok", text) if self._experiment.has_teacher else None

    def _sampler(self) -> Result:
        if "hardware" not in self._passed:
            if self._settings.sampler.get("_target_") != AUTO_SAMPLER:
                parts.build_sampler(self._settings.sampler)  # Its arguments can still be checked.
            return "skip", "needs the hardware"
        self._add(sampler=(sampler := parts.build_sampler(self._experiment.sampler_node)))
        experiment = self._experiment
        if experiment.plays_ahead:
            parts.check_ahead(sampler, experiment.env or parts.build_env(self._settings), experiment.hardware)
        sampler.check_machine(experiment.hardware)
        parts.check_sampler(experiment)
        if isinstance(sampler, VllmSampler) and not is_installed():
            return "warn", "vLLM is not installed here. The planned machine needs it."
        return "ok", type(sampler).__name__

    def _findings(self) -> Result | None:
        found = before_training(self._experiment)
        return ("warn", "\n".join(map(str, found))) if found else None

    def _resume(self) -> Result | None:
        if not self._run.resumed:
            return None
        if not self._experiment.source.weight_files():
            return "skip", "this check needs the base model's weights, which are not downloaded yet"
        if "hardware" not in self._passed and self._settings.sampler.get("_target_") == AUTO_SAMPLER:
            return "skip", "needs the hardware"
        describe(self._run, self._experiment)
        self._run.check_resume()
        self._run.check_steps()
        return "ok", f"from step {self._run.start_step}"

    def _disk(self) -> Result:
        run, shape = self._run, self._shape
        averaged = self._settings.teacher.weights == "ema" and self._experiment.method.needs.teacher
        size = shape.checkpoint_bytes + 4 * shape.trained * (averaged + self._experiment.plays_ahead)
        savers = [
            callback for callback in self._attachments.callbacks.values() if isinstance(callback, Checkpoints)
        ]
        steps = range(run.start_step + 1, self._settings.steps + 1)
        kept = sum(step % saver.keep_every == 0 for saver in savers if saver.keep_every for step in steps)
        # The old checkpoint stays until the new one is whole. The newest kept one is a link to it.
        copies = max(2, kept + 1) - run.last_checkpoint.exists() if savers else 0
        best = 4 * shape.trained * any(saver.keep_best for saver in savers)
        need = copies * size + best * (not run.best_checkpoint.exists())
        text = (
            f"{_gib(need)} for {copies} checkpoints of {_gib(size)}{' and the best weights' if best else ''}"
        )
        if self._gpu_memory:
            return "ok", f"the planned machine needs {text}"
        folder = writable_around(run.path)
        free = shutil.disk_usage(folder).free
        return "ok" if need <= free else "FAIL", f"{text}; {_gib(free)} are free in {folder}"

    def _memory(self) -> Result:
        workload = Workload.of(self._experiment, with_tasks="prompts" in self._passed)
        if self._gpu_memory:
            capacity = Capacity(self._gpu_memory * GIB, self._ram * GIB if self._ram else None)
        else:
            capacity = Capacity.find(workload.hardware, Ranks())
        fit = choose_strategy(workload, capacity)
        plan, problem = fit.plan, explain(fit, self._experiment)
        head = f"{plan}, prompts of {workload.prompt_tokens:,} tokens"
        if fit.workload.hardware != workload.hardware:
            head = f"trainer.strategy=fsdp, {head}"
        if capacity.gpu and isinstance(workload.sampler, VllmSampler):
            head += f", vLLM takes {plan.sampler_fraction:.2f} of each GPU in rollouts"
        lines = [head, f"{'GiB':<10} {'each GPU' if capacity.gpu else 'process':>8} {'node RAM':>9}"]
        for phase, host in fit.estimate.host.items():
            held = sorted(fit.estimate.device.get(phase, {}).items(), key=lambda part: -part[1])
            listed = ", ".join(f"{name} {size / GIB:.1f}" for name, size in held if size >= GIB / 20)
            need = f"{fit.phases[phase] / GIB:.1f}" if held else "-"
            lines.append(f"{phase:<10} {need:>8} {host / GIB:9.1f}  {listed}".rstrip())
        if capacity.host is None:
            most = max(fit.estimate.host.values())
            lines.append(f"Each node needs {_gib(most)} of RAM. Add --ram GIB to have that checked.")
        if not problem:
            return "ok", "\n".join(lines)
        rehearsal_tells = self._rehearsing and not fit.is_hopeless
        return "warn" if rehearsal_tells else "FAIL", "\n".join([*lines, problem])


def _gib(size: float) -> str:
    return f"{size / GIB:,.1f} GiB" if size >= GIB else f"{size / 2**20:.1f} MiB"
