"""What a run puts into a checkpoint beside Lightning's entries, and how it takes that back."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from lightning import Trainer
from omegaconf import OmegaConf

from craft.config import flatten
from craft.config.composing import key_of
from craft.config.keys import is_within
from craft.config.released import upgraded_config
from craft.errors import CraftError
from craft.experiment import Experiment, with_settings
from craft.experiment.describing import describe
from craft.files.secrets import concealed, nameless
from craft.learning.engine import Engine
from craft.runs.checkpoint import (
    differences,
    dithered_names,
    gather_tensors,
    lay_out_moments,
    learn_stored,
    loadable_states,
)
from craft.runs.folder import RunFolder
from craft.runs.lightning_private import resume_loops
from craft.runs.stored_config import Inert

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
    "model.chat_template",
    "update.old_logp",
    "update.importance_cap",
)


class Resumer:
    def __init__(self, engine: Engine, run: RunFolder) -> None:
        self._engine, self._run = engine, run
        self._weights_only: Path | None = None
        """The checkpoint whose weights `validate` has loaded without their optimiser."""

    def save(self, checkpoint: dict[str, Any], trainer: Trainer) -> None:
        """All ranks call it together."""
        engine, keep = self._engine, trainer.is_global_zero
        engine.optimiser.require_whole_step()
        engine.optimiser.notice_callback_lr()
        engine.player.rest()  # Gathering shards takes room.
        del checkpoint["loops"]
        if self._weights_only:
            checkpoint.pop("optimizer_states", None)
        gather_tensors(checkpoint, trainer.lightning_module, keep)
        state = dict(vars(engine.state))
        checkpoint["epoch"] = checkpoint["global_step"] = state.pop("step")
        checkpoint["dithered"] = dithered_names(engine.models.policy)
        checkpoint["callbacks"] = loadable_states(checkpoint.get("callbacks", {}))
        checkpoint["craft"] = self._run.checkpoint_entry() | state
        if "optimizer_states" not in checkpoint:  # The rest serves only a resume.
            return
        if engine.models.average:
            checkpoint["teacher_average"] = engine.models.average.state_dict(keep)
        if engine.ahead:
            checkpoint["ahead"] = engine.ahead.state_dict(keep)

    def load(self, checkpoint: dict[str, Any], trainer: Trainer) -> None:
        """It leaves in the checkpoint what Lightning is to load: the moments, and the callbacks' states."""
        engine, state = self._engine, self._engine.state
        fitting, path = trainer.state.fn == "fit", Path(str(trainer.ckpt_path)).resolve()
        self._accept(path, checkpoint, fitting)
        engine.load_weights(checkpoint, with_teacher=fitting)
        checkpoint["state_dict"] = {}
        stored = checkpoint["craft"] | {"step": checkpoint["global_step"]}
        vars(state).update(
            {field.name: stored[field.name] for field in fields(state) if field.name in stored}
        )
        engine.optimiser.forget()
        self._weights_only = None if fitting else path
        resume_loops(trainer, state.step)
        if not fitting:
            return
        if engine.ahead:
            engine.ahead.load_state_dict(checkpoint.get("ahead", {}))
        self._retire_evaluations(checkpoint)
        lay_out_moments(checkpoint, engine.models.policy)
        # The moments come from the checkpoint, and the rate and the decay from the config.
        (group,) = checkpoint["optimizer_states"][0]["param_groups"]
        group.update(lr=engine.optimiser.next_lr, weight_decay=engine.experiment.settings.update.weight_decay)

    def require_named_checkpoint(self, trainer: Trainer) -> None:
        if self._engine.state.step == 0 < self._run.start_step and trainer.ckpt_path is None:
            stage = "fit" if trainer.state.fn == "fit" else "validate"
            raise CraftError(
                f"The overrides name a checkpoint. Also give {stage} ckpt_path='{self._run.resume_from}'."
            )

    def require_optimiser(self) -> None:
        self._engine.optimiser.require_whole_step()
        if path := self._weights_only:
            raise CraftError(
                f"validate has loaded weights without their optimiser. Give fit ckpt_path={str(path)!r}."
            )

    def _accept(self, path: Path, checkpoint: dict[str, Any], fitting: bool) -> None:
        """Refuses one of another run. One that only the Trainer was given becomes the run's start."""
        run, player = self._run, self._engine.player
        if fitting and path != run.resume_from:
            learn_stored(checkpoint["craft"])
            run.resume(path, checkpoint, player.experiment.config)
            player.experiment = self._with_kept_settings(path, checkpoint)
            describe(run, player.experiment)
            try:
                run.check_resume()
            except CraftError as error:
                error.add_note(f"With ckpt_path={path}, craft.build keeps the settings that it is not given.")
                raise
        elif not fitting and differences(checkpoint["craft"]["identity"]["model"], run.identity["model"]):
            raise CraftError(f"{path} was trained from another model, or with other LoRA settings.")

    def _with_kept_settings(self, path: Path, checkpoint: dict[str, Any]) -> Experiment:
        """The run is built by now, so it can take over only some of the settings that it was not given."""
        experiment, typed = self._engine.experiment, [key_of(override) for override in self._run.overrides]
        stored = flatten(concealed(upgraded_config(checkpoint["craft"]["config"])))
        now = flatten(self._run.config)
        kept = {
            key: value
            for key, value in stored.items()
            if nameless(value) != nameless(now.get(key)) and not any(is_within(key, given) for given in typed)
        }
        taken = {key: value for key, value in kept.items() if key.startswith(_READ_AT_EACH_STEP)}
        built = [key for key in kept if key.startswith(_BUILT_IN) and key not in taken]
        built += ["update.dither"] if "update.dither" in kept and self._engine.models.policy.dithered else []
        built += ["seed"] if "seed" in kept and experiment.settings.skills.retrieval == "random" else []
        if built:
            raise CraftError(
                f"{path} began under another {built[0]}. Also give craft.build ckpt_path={path}."
            )
        changes: Any = OmegaConf.create()
        for key, value in Inert().copy(taken).items():
            OmegaConf.update(changes, key, value)
        return with_settings(experiment, changes)

    def _retire_evaluations(self, checkpoint: dict[str, Any]) -> None:
        """If the evaluation has changed, nothing may set a later figure against an earlier one."""
        run = self._run
        run.evaluation_changes = run.changes_in_evaluation(self._engine.experiment.val_tasks)
        if run.evaluation_changes:
            self._engine.state.evaluations, self._engine.state.evaluated_step = {}, None
            states = checkpoint.get("callbacks", {})
            checkpoint["callbacks"] = {key: states[key] for key in states if "'monitor': 'val" not in key}
