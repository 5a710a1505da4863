"""The resolved run. Whatever needs other settings makes a new one."""

from dataclasses import dataclass

from omegaconf import DictConfig
from torchmetrics import Metric

from craft.cluster.hardware import Hardware
from craft.config.settings import Node, Settings
from craft.envs import Environment, Task
from craft.experiment.tasks import Tasks
from craft.methods import Method
from craft.policy.adapter import Adapter
from craft.policy.source import ModelSource
from craft.rollout.hints import Hints
from craft.rollout.limits import spare_tokens
from craft.rollout.prompts import Prompter
from craft.rollout.scripts import Scripts
from craft.rollout.skills import Skills
from craft.samplers import Sampler
from craft.samplers.choice import choose_sampler


def needs_teacher(method: Method) -> bool:
    return method.needs.teacher or bool(method.collection.hinting)


@dataclass(frozen=True, eq=False, repr=False)
class Parts:
    """What the config names, each built by itself."""

    config: DictConfig
    settings: Settings
    trains: bool
    method: Method
    env: Environment
    metrics: dict[str, Metric]
    skills: Skills | None
    hardware: Hardware
    sampler: Sampler
    tasks: Tasks
    source: ModelSource
    adapter: Adapter | None
    """That the run starts from."""

    @property
    def train_tasks(self) -> list[Task]:
        return self.tasks.trained

    @property
    def val_tasks(self) -> list[Task]:
        return self.tasks.evaluated

    @property
    def sampler_node(self) -> Node:
        return choose_sampler(self.settings.sampler, self.hardware)

    @property
    def plays_ahead(self) -> bool:
        return self.trains and bool(self.settings.rollout.ahead)

    @property
    def has_teacher(self) -> bool:
        return self.trains and needs_teacher(self.method)

    @property
    def keeps_initial_weights(self) -> bool:
        """As a second model. With LoRA they are the policy, with its adapters as they began."""
        teaches = self.has_teacher and self.settings.teacher.weights == "frozen"
        is_needed = teaches or (self.trains and self.method.needs.reference)
        return is_needed and not self.settings.model.lora.rank

    def skills_for(self, task: Task) -> str | None:
        return self.skills.for_task(task).text if self.skills else None


@dataclass(frozen=True, eq=False, repr=False)
class Experiment(Parts):
    """The parts, and what follows from them together."""

    prompter: Prompter
    max_prompt_tokens: int
    """With the longest hint in front."""
    teacher_source: ModelSource | None
    """The other model of `teacher=model`."""
    scripts: Scripts | None

    @property
    def hints(self) -> Hints:
        return Hints(self.settings.teacher, self.env, self.prompter, self.skills)

    @property
    def max_tokens(self) -> int:
        return self.max_prompt_tokens + self.settings.rollout.max_response_tokens

    @property
    def spare_tokens(self) -> int:
        return spare_tokens(self.settings, self.source.config, self.max_tokens)
