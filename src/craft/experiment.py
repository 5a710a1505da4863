"""Everything that a config describes, built and checked before any weights load."""

import hashlib
import logging
from collections.abc import Callable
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
from craft.policy.families import usable_context, why_no_sharing
from craft.policy.source import ModelSource
from craft.rollout.hints import Hints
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
    """With the longest hint in front."""
    teacher_source: ModelSource | None = None
    """For teacher=model."""

    @classmethod
    def from_config(
        cls,
        config: DictConfig,
        train: bool = True,
        weights: bool = True,
        adapt: Callable[[Method], Method] = lambda method: method,
    ) -> "Experiment":
        """The quick checks come first, and downloads last."""
        settings = read_settings(config)
        method = adapt(build("method", settings.method, Method))
        sampler = build("sampler", settings.sampler, Sampler)  # type: ignore[type-abstract]
        env = build("env", settings.env, Environment)  # type: ignore[type-abstract]
        skills = read_skills(settings, method, train)
        hardware = Hardware.find(settings.trainer)

        for caveat in env.caveats():  # Before a download that another choice would make needless.
            log.warning(caveat)
        env.prepare()
        train_tasks = training_tasks(env, settings) if train else []
        val_tasks = fixed_sample(read_split(env, settings.evaluation.split), settings.evaluation.max_tasks)

        local = Path(settings.model.path).expanduser().is_dir()
        source = ModelSource.open(settings.model.path, weights and local)
        if settings.model.share_prefixes and (reason := why_no_sharing(source.config)):
            log.warning("Prefixes are not shared with this model, so steps are slower: %s.", reason)
        prompter = Prompter(source.tokenizer, settings)
        max_prompt_tokens = longest_prompt(prompter, skills, train_tasks + val_tasks, settings)
        max_tokens = max_prompt_tokens + settings.rollout.max_response_tokens
        check_context(source, max_tokens)
        teacher = (
            open_teacher(settings, source, max_tokens, weights) if train and method.needs_teacher else None
        )
        if weights and not local:
            source = ModelSource.open(settings.model.path)
        sampler.check_model(source)
        sampler.check(hardware.ranks, max_tokens)
        parts = env, method, sampler, source, prompter, skills
        return cls(settings, hardware, *parts, train_tasks, val_tasks, max_prompt_tokens, teacher)

    @property
    def teacher_weights(self) -> str | None:
        """None where nothing asks a teacher."""
        return self.settings.teacher.weights if self.train_tasks and self.method.needs_teacher else None

    @property
    def keeps_initial_weights(self) -> bool:
        """As a second model. With LoRA they are the policy, with its adapters off."""
        read = self.teacher_weights == "frozen" or (bool(self.train_tasks) and self.method.needs_reference)
        return read and not self.settings.model.lora.rank

    @property
    def hints(self) -> Hints:
        return Hints(self.settings.teacher.hint, self.prompter, self.skills)

    def start_sampler(
        self, device: torch.device, ranks: Ranks, scratch: Path, memory_fraction: float
    ) -> None:
        model, hardware = self.settings.model, self.hardware
        stop = self.env.stop if self.settings.rollout.stop_at_action else ()
        response, prompt = self.settings.rollout.max_response_tokens, self.max_prompt_tokens
        place = hardware.dtype, device, ranks, hardware.strategy == "fsdp", scratch, memory_fraction
        self.sampler.start(SamplerContext(self.source, model, stop, response, prompt, *place))

    def identity(self) -> dict[str, object]:
        """What must stay the same for a resumed run to be the same run."""
        settings = self.settings
        tasks = "\n".join(task.id for task in self.train_tasks).encode(errors="replace")
        lora = settings.model.lora
        teacher: dict[str, object] = {}
        if self.teacher_weights:  # Where another model lies does not matter, and what it is does.
            teacher = dict(settings.teacher) | {
                "path": self.teacher_source and self.teacher_source.fingerprint()
            }
        return {
            "teacher": teacher,
            "model": {"weights": self.source.fingerprint(), "lora": dict(lora) if lora.rank else {"rank": 0}},
            "method": settings.method,
            "seed": settings.seed,
            "env": {"_target_": settings.env["_target_"], **self.env.facts()},
            "training tasks": f"{len(self.train_tasks)} ({hashlib.sha256(tasks).hexdigest()[:8]})",
        }


def check_context(source: ModelSource, max_tokens: int) -> None:
    context = usable_context(source.config) or max_tokens
    if max_tokens > context:
        raise CraftError(
            f"Skills, prompt.max_tokens and rollout.max_response_tokens add up to {max_tokens} tokens, "
            f"and the model's context is {context} (docs/models.md)."
        )


def open_teacher(
    settings: Settings, student: ModelSource, max_tokens: int, weights: bool
) -> ModelSource | None:
    if (settings.teacher.weights, settings.teacher.hint) == ("self", "none"):
        log.warning(
            "With teacher=self and teacher.hint=none, the teacher knows nothing that the student does not."
        )
    if (path := settings.teacher.path) is None:
        return None
    if path.endswith(".ckpt"):
        raise CraftError(f"teacher.path={path} must be a Hugging Face model. `craft export` makes one of it.")
    try:
        teacher = ModelSource.open(path, weights)
        check_context(teacher, max_tokens)
    except CraftError as error:
        raise CraftError(
            str(error).replace("model.path", "teacher.path").replace("the model", "the teacher")
        ) from error
    if teacher.tokenizer.get_vocab() != student.tokenizer.get_vocab():
        raise CraftError(
            f"teacher.path={path} has another tokenizer than model.path={settings.model.path}. "
            "The teacher scores the student's token ids, so each id must mean the same to both."
        )
    return teacher


def read_skills(settings: Settings, method: Method, train: bool) -> Skills | None:
    hinted = train and method.needs_teacher and settings.teacher.hint == "skills"
    if not (hinted or settings.evaluation.with_skills or method.skills_in_prompt):
        return None
    if settings.skills.path is None:
        raise CraftError(
            "This run needs skills. Set skills.path, or use teacher.hint=sibling or method=grpo."
        )
    return Skills(settings.skills.path, settings.skills.retrieval, settings.seed)


def training_tasks(env: Environment, settings: Settings) -> list[Task]:
    tasks = read_split(env, settings.rollout.train_split)
    if holdout := settings.rollout.holdout:
        tasks = [task for task in tasks if not is_held_out(task, holdout)]
        if not tasks:
            raise CraftError(f"rollout.holdout={holdout} leaves no task to train on.")
    return tasks


def longest_prompt(prompter: Prompter, skills: Skills | None, tasks: list[Task], settings: Settings) -> int:
    """Also tries the template on the longest tasks, so that it cannot fail hours into a run."""
    for task in sorted(tasks, key=lambda task: len(str(task.messages or task.text).encode(errors="replace")))[
        -64:
    ]:
        prompt = prompter.student(task, Observation("text", ["action"]), [PastTurn(1, "text", "action")])
    texts = {skills.for_task(task).text for task in tasks} if skills else set()
    added = [len(prompter.with_skills(prompt, text).ids) - len(prompt.ids) for text in texts]
    if settings.teacher.hint == "sibling":  # A sibling's actions are cut at prompt.max_tokens.
        added.append(len(prompter.with_skills(prompt, "-").ids) - len(prompt.ids) + prompter.max_tokens)
    return prompter.max_tokens + (max(0, *added) + _JOIN_SLACK if added else 0)
