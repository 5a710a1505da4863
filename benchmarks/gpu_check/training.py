"""Real runs: some steps straight, and one of them again from the checkpoint before it."""

import time
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint
from torch import Tensor

import craft
from craft.cluster.gauge import Gauge
from craft.commands.checking.rehearsal import rehearse
from craft.config import compose
from craft.datamodules.player import Rollouts
from craft.files.text import write_text
from craft.learning.sampler_gap import WORTH_A_WARNING
from craft.lit_module import CraftModule, StepOutput
from craft.planning.advice import PHASES
from craft.planning.estimate import GIB, Workload
from craft.planning.fit import Capacity, Fit
from craft.policy.weights import trained_parameters
from gpu_check.job import Job
from gpu_check.machine import computing_dtype
from gpu_check.samples import relative_error, sample
from gpu_check.task import KL_WEIGHT, LEARNING_RATE, SAVED_STEP, STEPS, WEIGHT_DECAY, Size, speed

_ADAMW_ERROR = 0.01
# A GPU sums gradients in no fixed order. Lost moments would change an update by more than its own size.
_RESUMED_ERROR_ON_A_GPU = 0.1
_ESTIMATE_TOO_LOW = 1.25  # The plan leaves room for this much.


def _overrides(job: Job) -> list[str]:
    size = Size.of(job)
    for split, rows in (("train", size.rows(STEPS * size.tasks)), ("test", size.rows(2, seed=1))):
        write_text(job.folder / f"{split}.csv", "\n".join(["prompt", *(row["prompt"] for row in rows)]))
    settings = {
        "env": "prompts",
        "env.train": job.folder / "train.csv",
        "env.test": job.folder / "test.csv",
        "env.reward": "gpu_check.task.reward",
        "model.path": job.model,
        "method": "grpo",
        "method.entropy_weight": 0,
        "kl_weight": KL_WEIGHT,
        "steps": STEPS,
        "run_dir": job.folder / "run",
        "sampler": "transformers",
        "trainer": "cpu" if job.tiny else "gpu",
        "trainer.precision": "bf16-mixed" if computing_dtype(job) == torch.bfloat16 else "32-true",
        "prompt.max_tokens": size.prompt_tokens,
        "rollout.tasks_per_step": size.tasks,
        "rollout.group_size": size.group,
        "rollout.max_response_tokens": size.reply_tokens,
        "update.lr": LEARNING_RATE,
        "update.weight_decay": WEIGHT_DECAY,
        "update.mini_batch_turns": size.episodes,
        "update.micro_batch_tokens": size.micro_batch_tokens,
        "update.offload": "none",
        "evaluation.before_training": "false",
    }
    settings |= dict(override.split("=", 1) for override in job.overrides)
    return [f"{key}={value}" for key, value in settings.items()]


def _state(module: CraftModule) -> dict[str, Tensor]:
    weights, (optimizer,) = trained_parameters(module.policy).values(), module.trainer.optimizers
    moments = (optimizer.state.get(weight, {}) for weight in weights)
    kept = [value for own in moments for _, value in sorted(own.items())]
    return {"weights": sample(weights), "moments": sample(kept) if kept else torch.empty(0)}


class _Watch(lightning.Callback):
    """Samples each step's starting state, and each update's gradient."""

    def __init__(self) -> None:
        self.states: list[dict[str, Tensor]] = []
        self.gradients: list[Tensor] = []
        self.steps: list[StepOutput] = []
        self.sampling_seconds = 0.0
        """Of the last update, whose own time they must not count in."""

    def on_train_batch_start(self, trainer: lightning.Trainer, module: Any, batch: Rollouts, _: int) -> None:
        self.module: CraftModule = module
        self.states.append(_state(module))

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, outputs: Any, *_: object) -> None:
        self.steps.append(outputs)

    def on_before_optimizer_step(self, trainer: lightning.Trainer, module: Any, optimizer: object) -> None:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        started = time.perf_counter()
        self.gradients.append(sample(weight.grad for weight in trained_parameters(module.policy).values()))
        self.sampling_seconds = time.perf_counter() - started

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self.states.append(_state(module))

    def update_from(self, index: int) -> Tensor:
        return self.states[index + 1]["weights"] - self.states[index]["weights"]

    def worst(self, value: float) -> float:
        """Of all ranks. It keeps a NaN."""
        return float(torch.tensor(self.module.engine.scorer.ranks.gather(float(value))).max())


class _Memory(lightning.Callback):
    def setup(self, trainer: lightning.Trainer, module: Any, stage: str) -> None:
        self._gauge = Gauge(trainer.strategy.root_device)
        module.status.listeners.append(self._enter)

    def _enter(self, phase: str, *_: int) -> None:
        self._gauge.enter(PHASES.get(phase) or phase)

    def finish(self, module: CraftModule) -> None:
        module.status.listeners.remove(self._enter)
        self._gauge.enter("end")
        self._gauge.close()
        workload = Workload.of(module.experiment)
        self._fit = Fit.choose(workload, Capacity.find(workload.hardware, module.engine.scorer.ranks))
        self._held = module.engine.scorer.ranks.gather((dict(self._gauge.gpu), dict(self._gauge.ram)))

    def report(self, job: Job) -> None:
        fit, figures = self._fit, {}
        for phase in (phase for phase in fit.expected if phase in self._held[0][1]):
            sizes = {
                "device": max((ram if job.tiny else gpu)[phase] for gpu, ram in self._held),
                "device_estimate": fit.expected[phase],
                "ram": sum(ram[phase] for _, ram in self._held),
                "ram_estimate": fit.estimate.host[phase],
            }
            figures[phase] = {name: size / GIB for name, size in sizes.items()}
        job.record(plan=str(fit.plan), memory_gib=figures)
        peak, estimate = (
            max(own[name] for own in figures.values()) for name in ("device", "device_estimate")
        )
        if not job.tiny:  # A tiny run's memory is all libraries.
            job.require("peak GPU memory over its estimate", peak / estimate, _ESTIMATE_TOO_LOW)


class _SaveOnce(Checkpoint):
    """The run's only checkpoint: at full size each takes 17 GiB, and longer than all the steps."""

    def __init__(self, job: Job, memory: _Memory) -> None:
        self._job, self._memory = job, memory

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if module.step == SAVED_STEP:
            path, started = module.run.last_checkpoint, time.perf_counter()
            module.status.report("checkpoint", 0, 1)
            trainer.save_checkpoint(path, weights_only=False)
            self._job.record(
                checkpoint={"gib": path.stat().st_size / GIB, "seconds": time.perf_counter() - started}
            )
            self._memory.finish(module)


def _train(job: Job, callbacks: list[lightning.Callback], *overrides: str) -> None:
    craft.train(*_overrides(job), "callbacks.checkpoints=null", *overrides, callbacks=callbacks)


def _plain_adamw(start: Tensor, gradients: list[Tensor]) -> Tensor:
    """How far it moves the sampled weights. It treats each entry alone, so a sample is enough."""
    weights = start.clone()
    optimizer = torch.optim.AdamW([weights], LEARNING_RATE, weight_decay=WEIGHT_DECAY)
    for gradient in gradients:
        weights.grad = gradient
        optimizer.step()
    return weights - start


def _record_speed(job: Job, watch: _Watch) -> None:
    metrics, turns = watch.steps[-1]["figures"], watch.steps[-1]["batch"].turns
    seconds = {
        "sync": metrics["time/sync"],
        "rollout": metrics["time/rollout"],
        "scoring": sum(metrics.get(f"time/{name}", 0) for name in ("old", "reference", "credit")),
        "update": metrics["time/update"] - watch.sampling_seconds,
        "step": metrics["time/step"] - watch.sampling_seconds,
    }
    sampled = sum(len(turn.token_ids) for turn in turns)
    job.record(speed=speed(seconds, sampled, sampled + sum(len(turn.prompt_ids) for turn in turns)))


def _leave_first_step(job: Job, watch: _Watch) -> None:
    """For `rivals.gradients`, which computes the same gradient plainly."""
    batch, figures = watch.steps[0]["batch"], watch.steps[0]["figures"]
    turns = [
        (turn.prompt_ids.tolist(), turn.token_ids.tolist(), float(turn.advantage)) for turn in batch.turns
    ]
    step = {"layers": job.layers, "turns": turns, "norm": float(figures["update/grad_norm"])}
    if job.rank == 0 and not watch.module.experiment.settings.model.lora.rank:
        torch.save(step, job.scratch / f"{job.name}.first_step")


def straight(job: Job) -> None:
    watch, memory = _Watch(), _Memory()
    _train(job, [watch, memory, _SaveOnce(job, memory)])
    steps = [step["figures"] for step in watch.steps]
    names = ("train/reward", "update/grad_norm", "loss/kl", "sampler/logp_gap", "time/step")
    job.record(steps=[{name: float(step[name]) for name in names if name in step} for step in steps])
    job.require("steps without an update", STEPS - len(watch.gradients), 0)
    job.require("least gradient norm", min(step["update/grad_norm"] for step in steps), above=1e-4)
    job.require("sampler's mean gap", max(step["sampler/logp_gap"] for step in steps), WORTH_A_WARNING)
    start, end = watch.states[0]["weights"], watch.states[-1]["weights"]
    error = relative_error(end - start, _plain_adamw(start, watch.gradients))
    job.require("error of the updates against plain AdamW", watch.worst(error), _ADAMW_ERROR)
    _record_speed(job, watch)
    memory.report(job)
    _leave_first_step(job, watch)
    torch.save(
        (watch.states[SAVED_STEP], watch.update_from(SAVED_STEP)), job.folder / f"straight-{job.rank}.pt"
    )


def resumed(job: Job) -> None:
    _train(job, [watch := _Watch()], "ckpt_path=last", f"steps={SAVED_STEP + 1}")
    saved, update = torch.load(job.folder / f"straight-{job.rank}.pt", weights_only=True)
    job.require("steps that the resumed run took", len(watch.steps), at_most=1, above=0)
    for name, restored in watch.states[0].items():
        job.require(f"error of the restored {name}", watch.worst(relative_error(restored, saved[name])), 0)
    error = watch.worst(relative_error(watch.update_from(0), update))
    job.require("error of the resumed update", error, 0 if job.tiny else _RESUMED_ERROR_ON_A_GPU)


def rehearsal(job: Job) -> None:
    """`craft check --rehearse`, which raises unless its checkpoint gives back what was saved."""
    reports = list(rehearse(compose(_overrides(job))))
    job.record(said={topic: text.splitlines() for topic, _, text in reports})
    job.require("warnings", sum(verdict != "ok" for _, verdict, _ in reports), 0)
