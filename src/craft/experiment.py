"""Everything that a config describes, built and checked before any weights load."""

import hashlib
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict
from torchmetrics import Metric

from craft.cluster.hardware import Hardware
from craft.config import build, flatten, read_settings
from craft.config.composing import instantiate_all
from craft.config.released import TASK_DATA, TASKS
from craft.config.settings import AUTO_SAMPLER, Node
from craft.config.variables import MARKS, learn_secrets
from craft.envs import Environment, Observation, Task
from craft.envs.tasks import fixed_sample, is_held_out, read_split, without_evaluated
from craft.errors import CraftError
from craft.files import secrets
from craft.files.hub import under_keys
from craft.methods import Method
from craft.policy.adapter import Adapter, open_model
from craft.policy.families import usable_context, why_no_sharing
from craft.policy.lora import check_targets
from craft.policy.source import ModelSource
from craft.rollout.hints import Hints
from craft.rollout.limits import limits_for, spare_tokens
from craft.rollout.prompts import PastTurn, Prompter
from craft.rollout.scripts import Scripts
from craft.rollout.skills import Skills
from craft.runs.evaluations import digest_of
from craft.samplers import Sampler
from craft.samplers.choice import choose_sampler, why_slow

log = logging.getLogger(__name__)

# Tokens can merge differently where skills and prompt meet.
_JOIN_SLACK = 8


class Experiment:
    """Each part is built on first use, and may be assigned before that. None downloads a whole model."""

    def __init__(self, config: DictConfig, train: bool = True) -> None:
        self.config, self.settings, self.trains = config, read_settings(config), train

    @classmethod
    def from_config(cls, config: DictConfig, train: bool = True) -> "Experiment":
        return cls(config, train).get_ready()

    def get_ready(self, before_download: Callable[["Experiment"], None] | None = None) -> "Experiment":
        """The quick checks come first, and downloads last."""
        for part in ("method", "sampler", "env", "metrics", "skills", "hardware"):
            getattr(self, part)
        self.check_machine()
        for caveat in self.env.caveats():  # Before a download that another choice would make needless.
            log.warning(caveat)
        for part in ("train_tasks", "val_tasks", "max_prompt_tokens", "teacher_source", "scripts"):
            getattr(self, part)
        if self.settings.model.share_prefixes and (reason := why_no_sharing(self.source.config)):
            log.warning("Prefixes are not shared with this model, so steps are slower: %s.", reason)
        self.check_sampler()
        if before_download:
            before_download(self)
        self.source.require_weights(download=True)
        self.require_teachers_weights(download=True)
        return self

    def require_teachers_weights(self, download: bool) -> None:
        if self.teacher_source:
            with _as_the_teachers():
                self.teacher_source.require_weights(download)

    @property
    def plays_ahead(self) -> bool:
        return self.trains and bool(self.settings.rollout.ahead)

    def check_ahead(self) -> None:
        if not self.plays_ahead:
            return
        if cause := self.sampler.why_not_ahead(self.hardware):
            raise CraftError(
                f"rollout.ahead=1 samples during the update, and {cause}. "
                "Use sampler=vllm_server, or set rollout.ahead=0."
            )
        if setting := self.env.main_thread_setting:
            raise CraftError(
                f"rollout.ahead=1 plays on another thread, and {setting} needs the main thread. "
                "Change that, or set rollout.ahead=0."
            )

    def check_machine(self) -> None:
        self.check_ahead()
        self.sampler.check_machine(self.hardware)
        if slow := why_slow(self.settings, self.hardware):
            log.warning(slow)

    def check_sampler(self) -> None:
        self.sampler.check_model(self.source)
        self.sampler.check(self.hardware.ranks, self.max_tokens)

    def override(self, changes: Mapping[str, Any]) -> None:
        """For settings that no part has been built from."""
        self.config = OmegaConf.merge(self.config, changes)  # type: ignore[assignment]
        self.settings = read_settings(self.config)

    @cached_property
    def method(self) -> Method:
        return build("method", self.settings.method, Method)

    @property
    def sampler_node(self) -> Node:
        node = self.settings.sampler
        return choose_sampler(node, self.hardware) if node.get("_target_") == AUTO_SAMPLER else node

    @cached_property
    def sampler(self) -> Sampler:
        return build("sampler", self.sampler_node, Sampler)  # type: ignore[type-abstract]

    @cached_property
    def env(self) -> Environment:
        return build("env", self.settings.env, Environment)  # type: ignore[type-abstract]

    @cached_property
    def metrics(self) -> dict[str, Metric]:
        return instantiate_all("metrics", self.settings.metrics, Metric)  # type: ignore[type-abstract]

    @cached_property
    def hardware(self) -> Hardware:
        return Hardware.find(self.settings.trainer)

    @cached_property
    def prepared_env(self) -> Environment:
        self.env.prepare()
        self.fit_limits()
        return self.env

    def fit_limits(self) -> None:
        """To the prepared environment, where the config leaves them open."""
        hinted = self.has_teacher or self.skills is not None
        self.override(limits_for(self.config, self.env, lambda: self.source.config, hinted))

    @cached_property
    def train_tasks(self) -> list[Task]:
        rollout = self.settings.rollout
        tasks = read_split(self.prepared_env, rollout.train_split) if self.trains else []
        kept = [task for task in tasks if not (rollout.holdout and is_held_out(task, rollout.holdout))]
        if tasks and not kept:
            raise CraftError(f"rollout.holdout={rollout.holdout} leaves no task to train on.")
        if rollout.train_on_test or self.env.published_splits or not kept:
            return kept
        return without_evaluated(kept, self._evaluation_split)

    def forget_training_tasks(self) -> None:
        for part in ("train_tasks", "_task_digests"):
            vars(self).pop(part, None)

    @cached_property
    def _evaluation_split(self) -> list[Task]:
        return read_split(self.prepared_env, self.settings.evaluation.split)

    @cached_property
    def val_tasks(self) -> list[Task]:
        return fixed_sample(self._evaluation_split, self.settings.evaluation.max_tasks)

    @cached_property
    def skills(self) -> Skills | None:
        settings = self.settings
        hinted = self.has_teacher and settings.teacher.hint == "skills"
        if not (hinted or settings.evaluation.with_skills or self.method.collection.skills_in_prompt):
            return None
        if settings.skills.path is None:
            raise CraftError(
                "This run needs skills. Set skills.path, or use teacher.hint=column, "
                "teacher.hint=sibling or method=grpo."
            )
        return Skills(settings.skills.path, settings.skills.retrieval, settings.seed)

    def skills_for(self, task: Task) -> str | None:
        return self.skills.for_task(task).text if self.skills else None

    @cached_property
    def _model(self) -> tuple[ModelSource, Adapter | None]:
        """An adapter puts itself, its base and its layers' shape into `settings.model`."""
        source, adapter = open_model(self.settings.model)
        if adapter:
            self.config = self.config.copy()
            with open_dict(self.config):
                self.config.model.lora = adapter.settings.model_dump()
            own = {"adapter": adapter.name, "adapter_revision": adapter.commit}
            self.override({"model": {"path": source.name, "revision": source.commit, **own}})
        elif self.trains:
            resuming = self.settings.ckpt_path is not None
            check_targets(source.config, self.settings.model.lora, resuming)
        return source, adapter

    @cached_property
    def source(self) -> ModelSource:
        return self._model[0]

    @property
    def adapter(self) -> Adapter | None:
        """That the run starts from."""
        return self._model[1]

    @cached_property
    def prompter(self) -> Prompter:
        return Prompter(self.source.tokenizer, self.settings)

    @property
    def hints(self) -> Hints:
        return Hints(self.settings.teacher, self.env, self.prompter, self.skills)

    @cached_property
    def max_prompt_tokens(self) -> int:
        """With the longest hint in front. It also tries the template, so that it cannot fail later."""
        tasks = self.train_tasks + self.val_tasks
        prompter = self.prompter  # After the tasks, which fit its limits.
        prompter.check(tasks)
        by_size = sorted(
            tasks, key=lambda task: len(str(task.messages or task.text).encode(errors="replace"))
        )
        for task in by_size[-64:]:
            prompt = prompter.student(task, Observation("text", ["action"]), [PastTurn(1, "text", "action")])
        texts = {text for task in tasks if (text := self.skills_for(task)) is not None}
        added = [prompter.with_hint(prompt, text).hint_tokens for text in texts]
        if self.hints.come_from_play:  # They are cut at prompt.max_tokens.
            added.append(prompter.with_hint(prompt, "-").hint_tokens + prompter.max_tokens)
        if self.has_teacher and (own := self.hints.most_tokens(self.train_tasks)) is not None:
            added.append(own)
        if added and self.settings.prompt.hint_place == "earlier_turn" and not task.messages:
            added.append(max(added) + prompter.max_tokens)  # Any turn's prompt may stand twice.
        longest = prompter.max_tokens + (max(0, *added) + _JOIN_SLACK if added else 0)
        check_context(self.source, longest + self.settings.rollout.max_response_tokens)
        return longest

    @property
    def max_tokens(self) -> int:
        return self.max_prompt_tokens + self.settings.rollout.max_response_tokens

    @property
    def spare_tokens(self) -> int:
        return spare_tokens(self.settings, self.source.config, self.max_tokens)

    @property
    def has_teacher(self) -> bool:
        return self.trains and (self.method.needs.teacher or bool(self.method.collection.hinting))

    @cached_property
    def teacher_source(self) -> ModelSource | None:
        """The other model of `teacher=model`."""
        if not self.has_teacher:
            return None
        settings = self.settings.teacher
        if not self.method.needs.teacher and (settings.weights != "self" or settings.hint == "none"):
            raise CraftError(
                f"{type(self.method).__name__} lets the student itself play with the hint. "
                "It needs teacher=self, and a teacher.hint other than none."
            )
        return self._open_teacher()

    @cached_property
    def scripts(self) -> Scripts | None:
        if not (self.trains and (script := self.method.collection.script)):
            return None
        limit = self.settings.rollout.max_response_tokens
        scripts = Scripts(script.column, self.env, self.prompter, self.source.end_ids, limit)
        scripts.check(self.train_tasks)
        return scripts

    def _open_teacher(self) -> ModelSource | None:
        if (path := self.settings.teacher.path) is None:
            return None
        if path.endswith(".ckpt"):
            raise CraftError(
                f"teacher.path={path} must be a Hugging Face model. `craft export` makes one of it."
            )
        with _as_the_teachers():
            teacher = ModelSource.describe(path, self.settings.teacher.revision)
            check_context(teacher, self.max_tokens)
        if teacher.tokenizer.get_vocab() != self.source.tokenizer.get_vocab():
            raise CraftError(
                f"teacher.path={path} has another tokenizer than model.path={self.settings.model.path}. "
                "The teacher scores the student's token ids, so each id must mean the same to both."
            )
        return teacher

    @property
    def keeps_initial_weights(self) -> bool:
        """As a second model. With LoRA they are the policy, with its adapters as they began."""
        teaches = self.has_teacher and self.settings.teacher.weights == "frozen"
        return (
            teaches or (self.trains and self.method.needs.reference)
        ) and not self.settings.model.lora.rank

    def description(self) -> dict[str, Any]:
        """What config.yaml and a checkpoint say of the run."""
        commit = self.source.commit  # First, as an adapter changes the config.
        resolved: Any = OmegaConf.to_container(self.config, resolve=True)
        resolved["sampler"] = self.sampler_node
        resolved["model"]["revision"] = commit
        if self.teacher_source:
            resolved["teacher"]["revision"] = self.teacher_source.commit
        resolved["update"]["lr"] = self.settings.update.lr
        resolved["method"] = self._method_node
        found = {"facts": self.env.facts(), "caveats": self.env.caveats(), TASKS: self._evaluated_tasks}
        secrets.learn(found)
        marks = learn_secrets(self.config)
        return resolved | found | ({MARKS: marks} if marks else {})

    @cached_property
    def _evaluated_tasks(self) -> str:
        return digest_of(self.val_tasks)

    @property
    def _method_node(self) -> Node:
        """With the number that `auto` stands for, which a resume then keeps."""
        node = self.settings.method
        is_open = node.get("entropy_weight") == "auto"
        return node | {"entropy_weight": self.method.entropy_weight} if is_open else node  # type: ignore[attr-defined]

    @cached_property
    def _task_digests(self) -> dict[str, object]:
        tasks = self.train_tasks
        described = {
            "text": _digest(task.text for task in tasks),
            "kind": _digest(task.kind for task in tasks),
        }
        if answers := [repr(task.data) for task in tasks if _are_texts(task.data)]:
            described["answers"] = _digest(answers)
        return {
            "training tasks": f"{len(tasks)} ({_digest(task.id for task in tasks)})",
            TASK_DATA: self.env.digests() or described,
        }

    def _teacher_identity(self, stored_fingerprint: object) -> dict[str, object]:
        """Where another model lies does not matter, and what it is does."""
        teacher, source = self.settings.teacher, self.teacher_source
        unread = {"revision"} if teacher.hint == "column" else {"revision", "hint_column"}
        return teacher.model_dump(exclude=unread) | {
            "path": source and source.fingerprint(stored_fingerprint)
        }

    def identity(self, stored: Mapping[str, Any]) -> dict[str, object]:
        """What must stay the same for a resumed run to be the same run. `stored` is from its checkpoint."""
        before = flatten(stored.get("identity", {}))
        weights = self.source.fingerprint(before.get("model.weights"))
        settings, lora = self.settings, self.settings.model.lora
        began = {"adapter": self.adapter.fingerprint()} if self.adapter else {}
        return {
            "teacher": self._teacher_identity(before.get("teacher.path")) if self.has_teacher else {},
            "model": {"weights": weights, "lora": dict(lora) if lora.rank else {"rank": 0}, **began},
            "method": self._method_node,
            "seed": settings.seed,
            "env": {"_target_": settings.env["_target_"], **self.env.facts()},
            **self._task_digests,
        }


def _are_texts(data: object) -> bool:
    return isinstance(data, list | tuple) and all(isinstance(part, str) for part in data)


def _digest(texts: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(texts).encode(errors="replace")).hexdigest()[:8]


@contextmanager
def _as_the_teachers() -> Iterator[None]:
    try:
        with under_keys("teacher.path", "teacher.revision"):
            yield
    except CraftError as error:
        raise CraftError(str(error).replace("the model", "the teacher")) from error


def check_context(source: ModelSource, max_tokens: int) -> None:
    context = usable_context(source.config) or max_tokens
    if max_tokens > context:
        raise CraftError(
            f"The longest hint, prompt.max_tokens and rollout.max_response_tokens add up to {max_tokens} "
            f"tokens, and the model's context is {context} (docs/reference/models.md)."
        )
