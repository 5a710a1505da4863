"""What a module puts into a checkpoint beside Lightning's entries, and how it takes that back."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from craft.config.released import held_settings
from craft.errors import CraftError
from craft.runs.checkpoint import differences, dithered_names, gather_tensors, loadable_states

if TYPE_CHECKING:
    from craft.lit_module import CraftModule

_RESUMED = ("evaluated_step", "evaluations", "skipped_in_a_row", "method_memory", "callback_lr")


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


def accept_checkpoint(module: "CraftModule", path: Path, checkpoint: dict[str, Any], fitting: bool) -> None:
    """Refuses one of another run. One that only the Trainer was given becomes the run's starting point."""
    run, experiment = module.run, module.experiment
    if fitting and path != run.resume_from:
        if held := held_settings(experiment.config, checkpoint["craft"]):
            raise CraftError(
                f"{path} began under another {min(held)}. Also give craft.build ckpt_path={path}."
            )
        run.resume(path, checkpoint)
        run.identity = experiment.identity(run.resumed)
        run.check_resume()
    elif not fitting and differences(checkpoint["craft"]["identity"]["model"], run.identity["model"]):
        raise CraftError(f"{path} was trained from another model, or with other LoRA settings.")


def load_state(module: "CraftModule", checkpoint: dict[str, Any], fitting: bool) -> None:
    module.load_weights(checkpoint, with_teacher=fitting)
    module.step = checkpoint["global_step"]
    for key in _RESUMED:
        setattr(module, key, checkpoint["craft"].get(key, getattr(module, key)))
    if module.ahead and fitting:
        module.ahead.load_state_dict(checkpoint.get("ahead", {}))
