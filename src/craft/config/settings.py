"""The schema of configs/config.yaml. Defaults live there; types and ranges live here."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from craft.errors import CraftError

Share = Annotated[float, Field(ge=0, le=1)]
HintPlace = Literal["message", "before_template", "earlier_turn"]
ChatTemplate = str | dict[str, str]
"""A tokenizer may have several, by name."""
Node = dict[str, Any]
"""A `_target_` and its arguments, which that class checks."""
AUTO_SAMPLER = "auto"
TRANSFORMERS_SAMPLER = "craft.samplers.transformers.TransformersSampler"
VLLM_SAMPLER = "craft.samplers.vllm.VllmSampler"
_CAP_WHEN_AHEAD = 2.0
_DEMO_MODEL = Path(__file__).parents[1] / "demo" / "model"
_DEMO_LR, _FULL_LR, LORA_LR = 3e-4, 1e-6, 1e-5


def _unless_auto(default: int) -> BeforeValidator:
    """`rollout.limits` replaces this value once the environment has told its own."""
    return BeforeValidator(lambda given: default if given == "auto" else given)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @field_validator("*", mode="wrap")
    @classmethod
    def _true_is_not_one(cls, given: Any, read: ValidatorFunctionWrapHandler) -> Any:
        value = read(given)
        if isinstance(given, bool) and not isinstance(value, bool):
            raise ValueError("Input should be a number")
        return value


LoraOption = Literal[
    "use_rslora",
    "rank_pattern",
    "alpha_pattern",
    "layers_to_transform",
    "layers_pattern",
    "exclude_modules",
    "target_parameters",
]


class LoraSettings(Section):
    rank: NonNegativeInt
    alpha: PositiveFloat
    targets: str | list[str]
    options: dict[LoraOption, Any] = {}


class ModelSettings(Section):
    path: str
    revision: str | None = None
    adapter: str | None = None
    adapter_revision: str | None = None
    chat_template: ChatTemplate | None = None
    chat_options: dict[str, Any]
    activation_checkpointing: bool | Literal["auto"]
    share_prefixes: bool
    lora: LoraSettings

    @property
    def given_template(self) -> ChatTemplate | None:
        return None if self.chat_template == "auto" else self.chat_template

    @property
    def usual_lr(self) -> float:
        """What `update.lr=auto` stands for."""
        if Path(self.path) == _DEMO_MODEL:
            return _DEMO_LR
        return LORA_LR if self.lora.rank or self.adapter else _FULL_LR


class RolloutSettings(Section):
    train_split: str
    tasks_per_step: PositiveInt
    group_size: PositiveInt
    train_on_test: bool = False
    max_turns: Annotated[PositiveInt, _unless_auto(50)]
    max_response_tokens: PositiveInt
    stop_at_action: bool
    temperature: PositiveFloat
    retries: NonNegativeInt
    max_failure_rate: Share
    env_timeout: PositiveFloat
    holdout: Annotated[float, Field(ge=0, lt=1)]
    ahead: Annotated[int, Field(ge=0, le=1)]


class PromptSettings(Section):
    mode: Literal["single", "chat"]
    system: str | None
    template: str
    next_template: str
    teacher_template: str
    hint_place: HintPlace
    history: NonNegativeInt
    max_tokens: Annotated[PositiveInt, _unless_auto(2048)]
    require_think: bool


class SkillSettings(Section):
    path: Path | None
    retrieval: Literal["matched", "random"]


class TeacherSettings(Section):
    weights: Literal["self", "frozen", "ema", "model"]
    hint: Literal["skills", "column", "feedback", "sibling", "none"]
    hint_column: str
    path: str | None
    revision: str | None = None
    ema_rate: Share

    @model_validator(mode="after")
    def _path_is_for_another_model(self) -> Self:
        if (self.weights == "model") != (self.path is not None):
            raise ValueError("teacher=model and teacher.path go together: give both, or neither")
        return self


class AdvantageSettings(Section):
    over: Literal["turns", "episodes"]
    malformed_penalty: NonNegativeFloat


class UpdateSettings(Section):
    lr: NonNegativeFloat
    weight_decay: NonNegativeFloat
    warmup_fraction: Share
    max_grad_norm: PositiveFloat
    mini_batch_turns: PositiveInt
    even_mini_batches: bool
    micro_batch_tokens: PositiveInt | Literal["auto"]
    aggregation: Literal["token_mean", "turn_mean", "fixed_length"]
    old_logp: Literal["trainer", "sampler"]
    importance_cap: Annotated[float, Field(ge=1)] | None
    max_skipped_updates: PositiveInt
    offload: Literal["auto", "none", "idle", "moments", "all"]
    keep_gathered: bool | Literal["auto"]
    dither: bool

    @model_validator(mode="after")
    def _gap_is_corrected_once(self) -> Self:
        if self.importance_cap is not None and self.old_logp == "sampler":
            raise ValueError("importance_cap needs old_logp=trainer: otherwise there is no gap to correct")
        return self


class EvaluationSettings(Section):
    headline: Literal["success", "success_macro", "score", "reward"]
    split: str
    every: NonNegativeInt
    before_training: bool
    temperature: NonNegativeFloat
    max_tasks: PositiveInt | None
    with_skills: bool
    samples: PositiveInt

    @model_validator(mode="after")
    def _samples_differ(self) -> Self:
        if self.samples > 1 and not self.temperature:
            raise ValueError("samples above 1 need a temperature above 0, or they would all be the same")
        return self


class TrainerSettings(Section):
    accelerator: Literal["cpu", "gpu", "cuda", "auto"]
    strategy: Literal["auto", "ddp", "fsdp"]
    devices: PositiveInt | Annotated[list[NonNegativeInt], Field(min_length=1)] | Literal["auto", -1]
    num_nodes: PositiveInt
    precision: Literal["auto", "32-true", 32, "bf16-mixed"]
    # Passed on as they are. Lightning's other arguments would change what a step is.
    benchmark: bool | None = None
    detect_anomaly: bool = False
    deterministic: bool | Literal["warn"] | None = None
    max_time: Annotated[str, Field(pattern=r"^\d+:\d\d:\d\d:\d\d$")] | None = None
    profiler: Literal["simple", "advanced", "pytorch"] | None = None


class Settings(Section):
    steps: PositiveInt
    seed: NonNegativeInt
    run_dir: str | None
    ckpt_path: str | None
    kl_weight: NonNegativeFloat
    entropy_weight: NonNegativeFloat | Literal["auto"]
    model: ModelSettings
    rollout: RolloutSettings
    prompt: PromptSettings
    teacher: TeacherSettings
    skills: SkillSettings
    advantage: AdvantageSettings
    update: UpdateSettings
    evaluation: EvaluationSettings
    trainer: TrainerSettings
    env: Node
    method: Node
    sampler: Node
    logger: dict[str, Node | None] = {}
    callbacks: dict[str, Node | None] = {}
    metrics: dict[str, Node | None] = {}

    @field_validator("update", mode="before")
    @classmethod
    def _rate_suits_the_model(cls, update: Any, read: ValidationInfo) -> Any:
        if not isinstance(update, dict) or update.get("lr") != "auto":
            return update
        model = read.data.get("model")  # Absent if it has an error of its own.
        return update | {"lr": model.usual_lr if model else _FULL_LR}

    @model_validator(mode="after")
    def _only_shards_can_all_be_offloaded(self) -> Self:
        if self.update.offload == "all" and self.trainer.strategy != "fsdp":
            raise CraftError("update.offload=all needs trainer=fsdp, which also runs on one GPU.")
        return self

    @model_validator(mode="after")
    def _old_is_the_steps_start(self) -> Self:
        if self.rollout.ahead and self.update.old_logp == "sampler":
            raise CraftError(
                "rollout.ahead=1 needs update.old_logp=trainer: the sampler's log-probabilities are those of "
                "older weights than the step's."
            )
        return self

    @property
    def importance_cap(self) -> float | None:
        """Episodes that were played ahead are always corrected for."""
        return self.update.importance_cap or (_CAP_WHEN_AHEAD if self.rollout.ahead else None)

    def unattended(self) -> Self:
        """For a pass that is not the run itself, and must not reach its loggers and callbacks."""
        return self.model_copy(update={"logger": {}, "callbacks": {}})

    def learning_rate(self, step: int) -> float:
        return self.update.lr * min(1, step / max(1, int(self.update.warmup_fraction * self.steps)))

    def evaluates_after(self, step: int) -> bool:
        if step == 0:
            return self.evaluation.before_training
        return step == self.steps or (self.evaluation.every > 0 and step % self.evaluation.every == 0)
