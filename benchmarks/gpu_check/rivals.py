"""The same step by others: the plain recipe, written with transformers alone, and TRL."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from against_trl import grpo_config
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoModelForCausalLM, AutoTokenizer, PreTrainedModel

from gpu_check.job import Job
from gpu_check.machine import computing_dtype
from gpu_check.task import KL_WEIGHT, LEARNING_RATE, STEPS, WEIGHT_DECAY, Size, reward, speed

_NORM_ERROR = 0.05


class _Clock:
    def __init__(self, job: Job) -> None:
        self.seconds: dict[str, float] = {}
        self._on_gpu = not job.tiny

    def now(self) -> float:
        if self._on_gpu:
            torch.cuda.synchronize()
        return time.perf_counter()

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        started = self.now()
        yield
        self.seconds[name] = self.now() - started


def _autocast(job: Job) -> torch.autocast:
    return torch.autocast(job.device, torch.bfloat16, enabled=computing_dtype(job) == torch.bfloat16)


def _load(job: Job) -> PreTrainedModel:
    torch.backends.cuda.enable_cudnn_sdp(False)  # As in craft: it builds a plan for every new length.
    return AutoModelForCausalLM.from_pretrained(job.model).to(job.device).float()


def _logp(job: Job, model: PreTrainedModel, ids: Tensor) -> Tensor:
    """Of the replies. Logits are made only where they are read, which favours this side."""
    replies = ids[:, Size.of(job).prompt_tokens :]
    with _autocast(job):
        logits = model(ids[:, :-1], use_cache=False, logits_to_keep=replies.shape[1]).logits
    return logits.float().log_softmax(-1).gather(-1, replies[..., None])[..., 0]


def _record(job: Job, seconds: dict[str, float], sampled: int) -> None:
    size = Size.of(job)
    job.record(speed=speed(seconds, sampled, sampled + size.episodes * size.prompt_tokens))
    if not job.tiny:
        job.record(peak_allocated_gib=torch.cuda.max_memory_allocated() / 2**30)


def plain(job: Job) -> None:
    """`generate` for all episodes at once, then padded passes of one group each."""
    size, model, clock = Size.of(job), _load(job), _Clock(job)
    tokenizer = AutoTokenizer.from_pretrained(job.model)
    reference = AutoModelForCausalLM.from_pretrained(job.model, dtype=computing_dtype(job)).to(job.device)
    optimizer = torch.optim.AdamW(model.parameters(), LEARNING_RATE, weight_decay=WEIGHT_DECAY, fused=True)
    torch.manual_seed(0)
    for step in range(STEPS):
        prompts = tokenizer([row["prompt"] for row in size.rows(size.tasks, step)], return_tensors="pt")
        with clock.phase("rollout"), _autocast(job):
            ids = model.generate(
                **prompts.to(job.device),
                do_sample=True,
                top_k=0,
                num_return_sequences=size.group,
                min_new_tokens=size.reply_tokens,
                max_new_tokens=size.reply_tokens,
            )
        with clock.phase("scoring"), torch.no_grad():
            rewards = torch.tensor(reward(ids[:, size.prompt_tokens :].tolist()), device=job.device)
            groups = [
                (own, _logp(job, reference, own), (won - won.mean()) / (won.std() + 1e-6))
                for own, won in zip(ids.split(size.group), rewards.split(size.group), strict=True)
            ]
        with clock.phase("update"):
            for own, reference_logp, advantages in groups:
                logp = _logp(job, model, own)
                drift = reference_logp - logp
                loss = -advantages[:, None] * (logp - logp.detach()).exp() + KL_WEIGHT * (
                    drift.exp() - drift - 1
                )
                (loss.mean() / size.tasks).backward()
            norm = torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            optimizer.zero_grad()
    job.require("gradient norm", float(norm), above=0)
    _record(job, clock.seconds | {"step": sum(clock.seconds.values())}, size.episodes * size.reply_tokens)


def _gradient_norm(
    job: Job, model: PreTrainedModel, turns: Sequence[tuple[list[int], list[int], float]]
) -> float:
    """In a run's first update, every ratio is 1 and the KL penalty has no gradient."""
    model.zero_grad()
    group, tokens = Size.of(job).group, sum(len(reply) for _, reply, _ in turns)
    for own in (turns[start : start + group] for start in range(0, len(turns), group)):
        ids = pad_sequence([torch.tensor(prompt + reply) for prompt, reply, _ in own], batch_first=True)
        weights = pad_sequence(
            [torch.full((len(reply),), value) for _, reply, value in own], batch_first=True
        )
        (-(_logp(job, model, ids.to(job.device)) * weights.to(job.device)).sum() / tokens).backward()
    return math.sqrt(sum(float(weight.grad.square().sum()) for weight in model.parameters()))


def gradients(job: Job) -> None:
    """The first gradient of each run so far that trained all its weights, however it spread them."""
    steps = {
        file.stem: torch.load(file, weights_only=True) for file in sorted(job.scratch.glob("*.first_step"))
    }
    job.require("runs to compare with", len(steps), above=0)
    models = {
        layers: _load(replace(job, layers=layers)) for layers in {step["layers"] for step in steps.values()}
    }
    for name, step in steps.items():
        norm = _gradient_norm(job, models[step["layers"]], step["turns"])
        job.require(f"{name}: error of the gradient's norm", abs(step["norm"] / norm - 1), _NORM_ERROR)


def trl(job: Job) -> None:
    """It generates with transformers too, and passes one group at a time."""
    from datasets import Dataset
    from transformers import TrainerCallback
    from trl import GRPOTrainer

    size, clock, marks = Size.of(job), _Clock(job), {}
    torch.backends.cuda.enable_cudnn_sdp(False)

    class Steps(TrainerCallback):
        def on_step_begin(self, *_: object, **__: object) -> None:
            marks["begin"] = clock.now()

        def on_step_end(self, *_: object, **__: object) -> None:
            clock.seconds["step"] = clock.now() - marks["begin"]

    class Timed(GRPOTrainer):
        def _generate(self, *given: Any, **named: Any) -> Any:
            with clock.phase("rollout"):
                return super()._generate(*given, **named)

        def _generate_and_score_completions(self, *given: Any, **named: Any) -> Any:
            with clock.phase("before the update"):
                return super()._generate_and_score_completions(*given, **named)

    config = grpo_config(
        str(job.folder),
        STEPS,
        size.group,
        size.group,
        gradient_accumulation_steps=size.tasks,
        max_completion_length=size.reply_tokens,
        beta=KL_WEIGHT,
        learning_rate=LEARNING_RATE,
        use_cpu=job.tiny,
        model_init_kwargs={"dtype": "float32", "device_map": "cpu" if job.tiny else "cuda:0"},
        bf16=computing_dtype(job) == torch.bfloat16,
    )
    config._n_gpu = min(config.n_gpu, 1)  # Or the Trainer would spread its batches over all the cards.
    rows = Dataset.from_list(size.rows(STEPS * size.tasks))
    trainer = Timed(str(job.model), reward, config, rows, callbacks=[Steps()])
    trainer.train()
    logged, seconds = trainer.state.log_history[STEPS - 1], clock.seconds
    before = seconds.pop("before the update")
    seconds |= {"scoring": before - seconds["rollout"], "update": seconds["step"] - before}
    job.require("gradient norm", logged["grad_norm"], above=0)
    _record(job, seconds, round(logged["completions/mean_length"] * size.episodes))
