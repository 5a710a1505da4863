"""One function for each part of a run. Each refuses what cannot work, and none downloads a whole model."""

from collections.abc import Iterator
from contextlib import contextmanager

from omegaconf import DictConfig, open_dict
from torchmetrics import Metric

from craft.cluster.hardware import Hardware
from craft.config import build, read_settings
from craft.config.composing import instantiate_all
from craft.config.settings import Node, Settings
from craft.envs import Environment, Observation
from craft.errors import CraftError
from craft.experiment.value import Experiment, Parts, needs_teacher
from craft.files.hub import under_keys
from craft.methods import Method
from craft.policy.adapter import Adapter, open_model
from craft.policy.families import usable_context
from craft.policy.lora import check_targets
from craft.policy.source import ModelSource
from craft.rollout.hints import Hints
from craft.rollout.prompts import PastTurn, Prompter
from craft.rollout.scripts import Scripts
from craft.rollout.skills import Skills
from craft.runs.stored_config import Inert
from craft.samplers import Sampler

# Tokens can merge differently where skills and prompt meet.
_JOIN_SLACK = 8


def build_method(settings: Settings) -> Method:
    return build("method", settings.method, Method)


def build_env(settings: Settings) -> Environment:
    return build("env", settings.env, Environment)  # type: ignore[type-abstract]


def build_sampler(node: Node) -> Sampler:
    return build("sampler", node, Sampler)  # type: ignore[type-abstract]


def build_metrics(settings: Settings) -> dict[str, Metric]:
    return instantiate_all("metrics", settings.metrics, Metric)  # type: ignore[type-abstract]


def read_skills(settings: Settings, method: Method, trains: bool = True) -> Skills | None:
    hinted = trains and needs_teacher(method) and settings.teacher.hint == "skills"
    if not (hinted or settings.evaluation.with_skills or method.collection.skills_in_prompt):
        return None
    if settings.skills.path is None:
        raise CraftError(
            "This run needs skills. Set skills.path, or use teacher.hint=column, "
            "teacher.hint=sibling or method=grpo."
        )
    return Skills(settings.skills.path, settings.skills.retrieval, settings.seed)


def check_ahead(sampler: Sampler, env: Environment, hardware: Hardware) -> None:
    if cause := sampler.why_not_ahead(hardware):
        raise CraftError(
            f"rollout.ahead=1 samples during the update, and {cause}. "
            "Use sampler=vllm_server, or set rollout.ahead=0."
        )
    if setting := env.main_thread_setting:
        raise CraftError(
            f"rollout.ahead=1 plays on another thread, and {setting} needs the main thread. "
            "Change that, or set rollout.ahead=0."
        )


def open_student(config: DictConfig, trains: bool = True) -> tuple[DictConfig, ModelSource, Adapter | None]:
    """In the returned config, `model` says all that it takes to build the model again without the adapter."""
    settings = read_settings(config)
    source, adapter = open_model(settings.model)
    with open_dict(config := config.copy()):
        config.model.chat_template = Inert().copy(source.given_template)
        if adapter:
            config.model.lora = adapter.settings.model_dump()
            config.model.update(path=source.name, revision=source.commit)
            config.model.update(adapter=adapter.name, adapter_revision=adapter.commit)
    if trains and not adapter:
        check_targets(source.config, settings.model.lora, resuming=settings.ckpt_path is not None)
    return config, source, adapter


def longest_prompt(parts: Parts, prompter: Prompter) -> int:
    """With the longest hint in front. It also tries the template, so that it cannot fail later."""
    settings, tasks = parts.settings, parts.train_tasks + parts.val_tasks
    hints = Hints(settings.teacher, parts.env, prompter, parts.skills)
    prompter.check(tasks)
    by_size = sorted(tasks, key=lambda task: len(str(task.messages or task.text).encode(errors="replace")))
    for task in by_size[-64:]:
        prompt = prompter.student(task, Observation("text", ["action"]), [PastTurn(1, "text", "action")])
    texts = {text for task in tasks if (text := parts.skills_for(task)) is not None}
    added = [prompter.with_hint(prompt, text).hint_tokens for text in texts]
    if hints.come_from_play:  # They are cut at prompt.max_tokens.
        added.append(prompter.with_hint(prompt, "-").hint_tokens + prompter.max_tokens)
    if parts.has_teacher and (own := hints.most_tokens(parts.train_tasks)) is not None:
        added.append(own)
    if added and settings.prompt.hint_place == "earlier_turn" and not task.messages:
        added.append(max(added) + prompter.max_tokens)  # Any turn's prompt may stand twice.
    longest = prompter.max_tokens + (max(0, *added) + _JOIN_SLACK if added else 0)
    _check_context(parts.source, longest + settings.rollout.max_response_tokens)
    return longest


def _check_context(source: ModelSource, max_tokens: int) -> None:
    context = usable_context(source.config) or max_tokens
    if max_tokens > context:
        raise CraftError(
            f"The longest hint, prompt.max_tokens and rollout.max_response_tokens add up to {max_tokens} "
            f"tokens, and the model's context is {context} (docs/reference/models.md)."
        )


def open_teacher(parts: Parts, max_prompt_tokens: int) -> ModelSource | None:
    if not parts.has_teacher:
        return None
    settings, path = parts.settings, parts.settings.teacher.path
    is_hinted_self = settings.teacher.weights == "self" and settings.teacher.hint != "none"
    if not (parts.method.needs.teacher or is_hinted_self):
        raise CraftError(
            f"{type(parts.method).__name__} lets the student itself play with the hint. "
            "It needs teacher=self, and a teacher.hint other than none."
        )
    if path is None:
        return None
    if path.endswith(".ckpt"):
        raise CraftError(f"teacher.path={path} must be a Hugging Face model. `craft export` makes one of it.")
    with _as_the_teachers():
        teacher = ModelSource.describe(path, settings.teacher.revision)
        _check_context(teacher, max_prompt_tokens + settings.rollout.max_response_tokens)
    if teacher.tokenizer.get_vocab() != parts.source.tokenizer.get_vocab():
        raise CraftError(
            f"teacher.path={path} has another tokenizer than model.path={settings.model.path}. "
            "The teacher scores the student's token ids, so each id must mean the same to both."
        )
    return teacher


def require_teachers_weights(teacher: ModelSource | None, download: bool) -> None:
    if teacher:
        with _as_the_teachers():
            teacher.require_weights(download)


@contextmanager
def _as_the_teachers() -> Iterator[None]:
    try:
        with under_keys("teacher.path", "teacher.revision"):
            yield
    except CraftError as error:
        raise CraftError(str(error).replace("the model", "the teacher")) from error


def read_scripts(parts: Parts, prompter: Prompter) -> Scripts | None:
    if not (parts.trains and (script := parts.method.collection.script)):
        return None
    limit = parts.settings.rollout.max_response_tokens
    scripts = Scripts(script.column, parts.env, prompter, parts.source.end_ids, limit)
    scripts.check(parts.train_tasks)
    return scripts


def check_sampler(experiment: Experiment) -> None:
    experiment.sampler.check_model(experiment.source)
    experiment.sampler.check(experiment.hardware.ranks, experiment.max_tokens)
