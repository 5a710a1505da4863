"""Everything that a config describes, built and checked before any weights load."""

import hashlib
import logging
from dataclasses import dataclass
from pathlib import Path

import torch
from omegaconf import DictConfig

from craft.cluster.hardware import Hardware
from craft.cluster.ranks import Ranks
from craft.config import build, read_settings
from craft.config.settings import Settings
from craft.envs import Environment, Observation, Task
from craft.envs.tasks import fixed_sample, is_held_out, read_split
from craft.errors import CraftError
from craft.methods import Method
from craft.policy.prefix_tree import why_no_sharing
from craft.policy.source import ModelSource
from craft.rollout.prompts import PastTurn, Prompter
from craft.rollout.skills import Skills
from craft.samplers import Sampler, SamplerContext

log = logging.getLogger(__name__)

# Tokens can merge differently where skills and prompt meet.
_JOIN_SLACK = 8


@dataclass(frozen=True)
class Experiment:
    settings: Settings
    hardware: Hardware
    env: Environment
    method: Method
    sampler: Sampler
    source: ModelSource
    prompter: Prompter
    skills: Skills | None
    train_tasks: list[Task]
    val_tasks: list[Task]
    max_prompt_tokens: int
    """With the longest skills in front."""

    @classmethod
    def from_config(cls, config: DictConfig, train: bool = True, weights: bool = True) -> "Experiment":
        """The quick checks come first, and downloads last."""
        settings = read_settings(config)
        method = build("method", settings.method, Method)
        sampler = build("sampler", settings.sampler, Sampler)  # type: ignore[type-abstract]
        env = build("env", settings.env, Environment)  # type: ignore[type-abstract]
        skills = read_skills(settings, method, train)
        hardware = Hardware.find(settings.trainer)

        env.prepare()
        train_tasks = training_tasks(env, settings) if train else []
        val_tasks = fixed_sample(read_split(env, settings.evaluation.split), settings.evaluation.max_tasks)

        source = ModelSource.open(settings.model.path, weights)
        if settings.model.share_prefixes and (reason := why_no_sharing(source.config)):
            log.warning("Prefixes are not shared with this model, so steps are slower: %s.", reason)
        prompter = Prompter(source.tokenizer, settings)
        max_prompt_tokens = longest_prompt(prompter, skills, train_tasks + val_tasks)
        max_tokens = max_prompt_tokens + settings.rollout.max_response_tokens
        check_context(source, max_tokens)
        sampler.check(hardware.ranks, max_tokens)
        parts = env, method, sampler, source, prompter, skills
        return cls(settings, hardware, *parts, train_tasks, val_tasks, max_prompt_tokens)

    def start_sampler(
        self, device: torch.device, ranks: Ranks, scratch: Path, memory_fraction: float
    ) -> None:
        model, stop, hardware = self.settings.model, self.env.stop, self.hardware
        response, prompt = self.settings.rollout.max_response_tokens, self.max_prompt_tokens
        place = hardware.dtype, device, ranks, hardware.strategy == "fsdp", scratch, memory_fraction
        self.sampler.start(SamplerContext(self.source, model, stop, response, prompt, *place))

    def identity(self) -> dict[str, object]:
        """What must stay the same for a resumed run to be the same run."""
        settings = self.settings
        tasks = "\n".join(task.id for task in self.train_tasks).encode(errors="replace")
        lora = settings.model.lora
        return {
            "model": {"weights": self.source.fingerprint(), "lora": dict(lora) if lora.rank else {"rank": 0}},
            "method": settings.method,
            "seed": settings.seed,
            "env": {"_target_": settings.env["_target_"], **self.env.facts()},
            "training tasks": f"{len(self.train_tasks)} ({hashlib.sha256(tasks).hexdigest()[:8]})",
        }


def check_context(source: ModelSource, max_tokens: int) -> None:
    context = getattr(source.config.get_text_config(), "max_position_embeddings", max_tokens)
    if max_tokens > context:
        raise CraftError(
            f"Skills, prompt.max_tokens and rollout.max_response_tokens add up to {max_tokens} tokens, "
            f"and the model's context is {context}."
        )


def read_skills(settings: Settings, method: Method, train: bool) -> Skills | None:
    needed = settings.evaluation.with_skills or method.skills_in_prompt or (train and method.needs_teacher)
    if not needed:
        return None
    if settings.skills.path is None:
        raise CraftError("This method or evaluation needs skills. Set skills.path, or use method=grpo.")
    return Skills(settings.skills.path, settings.skills.retrieval, settings.seed)


def training_tasks(env: Environment, settings: Settings) -> list[Task]:
    tasks = read_split(env, settings.rollout.train_split)
    if holdout := settings.rollout.holdout:
        tasks = [task for task in tasks if not is_held_out(task, holdout)]
        if not tasks:
            raise CraftError(f"rollout.holdout={holdout} leaves no task to train on.")
    return tasks


def longest_prompt(prompter: Prompter, skills: Skills | None, tasks: list[Task]) -> int:
    """Also tries the template on the longest tasks, so that it cannot fail hours into a run."""
    for task in sorted(tasks, key=lambda task: len(task.text.encode(errors="replace")))[-64:]:
        prompt = prompter.student(task, Observation("text", ["action"]), [PastTurn(1, "text", "action")])
    if skills is None:
        return prompter.max_tokens
    texts = {skills.for_task(task).text for task in tasks}
    longest = max(len(prompter.with_skills(prompt, text).ids) for text in texts)
    return prompter.max_tokens + max(0, longest - len(prompt.ids)) + _JOIN_SLACK
