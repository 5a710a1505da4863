"""What a module puts into a checkpoint beside Lightning's entries, and how it takes that back."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import OmegaConf

from craft.config import flatten
from craft.config.composing import key_of
from craft.config.keys import is_within
from craft.config.released import upgraded_config
from craft.errors import CraftError
from craft.files.secrets import concealed, nameless
from craft.runs.checkpoint import differences, dithered_names, gather_tensors, learn_stored, loadable_states
from craft.runs.stored_config import Inert

if TYPE_CHECKING:
    from craft.lit_module import CraftModule

_RESUMED = ("evaluated_step", "evaluations", "skipped_in_a_row", "method_memory", "callback_lr")
# For a checkpoint that only the Trainer is given: the settings that a built run can still take, and not.
_READ_AT_EACH_STEP = (
    *(f"update.{name}" for name in ("lr", "weight_decay", "warmup_fraction", "max_grad_norm", "aggregation")),
    *(f"update.{name}" for name in ("mini_batch_turns", "even_mini_batches", "dither")),
    *(f"rollout.{name}" for name in ("tasks_per_step", "group_size", "max_turns", "train_on_test")),
    *(f"rollout.{name}" for name in ("retries", "max_failure_rate", "env_timeout")),
    *(f"evaluation.{name}" for name in ("every", "headline", "temperature", "samples")),
    "advantage",
    "seed",
)
_BUILT_IN = (
    "rollout",
    "prompt",
    "skills.retrieval",
    "model.chat_options",
    "update.old_logp",
    "update.importance_cap",
)


def save_state(module: "CraftModule", checkpoint: dict[str, Any]) -> None:
    """All ranks call it together."""
    keep = module.trainer.is_global_zero
    del checkpoint["loops"]
    gather_tensors(checkpoint, module, keep)
    checkpoint["epoch"] = checkpoint["global_step"] = module.step
    checkpoint["dithered"] = dithered_names(module.policy)
    checkpoint["callbacks"] = loadable_states(checkpoint.get("callbacks", {}))
    checkpoint["craft"] = module.run.checkpoint_entry() | {key: getattr(module, key) for key in _RESUMED}
    if "optimizer_states" not in checkpoint:  # The rest serves only a resume.
        return
    if (teacher := module.experiment.teacher) and teacher.average:
        checkpoint["teacher_average"] = teacher.average.state_dict(keep)
    if module.ahead:
        checkpoint["ahead"] = module.ahead.state_dict(keep)


def _keep_settings(module: "CraftModule", path: Path, checkpoint: dict[str, Any]) -> None:
    """The run is built by now, so it can take over only some of the settings that it was not given."""
    experiment, typed = module.experiment, [key_of(override) for override in module.run.overrides]
    stored = flatten(concealed(upgraded_config(checkpoint["craft"]["config"])))
    now = flatten(module.run.config)
    kept = {
        key: value
        for key, value in stored.items()
        if nameless(value) != nameless(now.get(key)) and not any(is_within(key, given) for given in typed)
    }
    taken = {key: value for key, value in kept.items() if key.startswith(_READ_AT_EACH_STEP)}
    built = [key for key in kept if key.startswith(_BUILT_IN) and key not in taken]
    built += ["update.dither"] if "update.dither" in kept and module.policy.dithered else []
    built += ["seed"] if "seed" in kept and experiment.settings.skills.retrieval == "random" else []
    if built:
        raise CraftError(f"{path} began under another {built[0]}. Also give craft.build ckpt_path={path}.")
    changes: Any = OmegaConf.create()
    for key, value in Inert().copy(taken).items():
        OmegaConf.update(changes, key, value)
    experiment.override(changes)
    if "rollout.train_on_test" in taken:
        experiment.forget_training_tasks()


def accept_checkpoint(module: "CraftModule", path: Path, checkpoint: dict[str, Any], fitting: bool) -> None:
    """Refuses one of another run. One that only the Trainer was given becomes the run's starting point."""
    run, experiment = module.run, module.experiment
    if fitting and path != run.resume_from:
        learn_stored(checkpoint["craft"])
        run.resume(path, checkpoint, experiment.config)
        _keep_settings(module, path, checkpoint)
        run.describe(experiment.description(), experiment.identity(run.resumed))
        try:
            run.check_resume()
        except CraftError as error:
            error.add_note(f"With ckpt_path={path}, craft.build keeps the settings that it is not given.")
            raise
    elif not fitting and differences(checkpoint["craft"]["identity"]["model"], run.identity["model"]):
        raise CraftError(f"{path} was trained from another model, or with other LoRA settings.")


def load_state(module: "CraftModule", checkpoint: dict[str, Any], fitting: bool) -> None:
    module.load_weights(checkpoint, with_teacher=fitting)
    module.step = checkpoint["global_step"]
    for key in _RESUMED:
        setattr(module, key, checkpoint["craft"].get(key, getattr(module, key)))
    if module.ahead and fitting:
        module.ahead.load_state_dict(checkpoint.get("ahead", {}))
    if fitting:
        _retire_evaluations(module, checkpoint)


def _retire_evaluations(module: "CraftModule", checkpoint: dict[str, Any]) -> None:
    """If the evaluation has changed, nothing may set a later figure against an earlier one."""
    run = module.run
    run.evaluation_changes = run.changes_in_evaluation(module.experiment.val_tasks)
    if run.evaluation_changes:
        module.evaluations, module.evaluated_step = {}, None
        states = checkpoint.get("callbacks", {})
        checkpoint["callbacks"] = {key: states[key] for key in states if "'monitor': 'val" not in key}
