"""A checkpoint that is opened to be played or exported."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import MISSING, DictConfig, OmegaConf

from craft.config import CONFIG_DIR, config_errors, flatten
from craft.config.composing import GROUPS, take
from craft.config.released import upgraded_config
from craft.config.revisions import hold_revisions, without_revisions
from craft.config.settings import ModelSettings, Settings
from craft.errors import CraftError, printable
from craft.policy.source import ModelSource
from craft.runs import stored_config
from craft.runs.checkpoint import differences, read_checkpoint
from craft.runs.composing import last_checkpoint_in

log = logging.getLogger(__name__)

_NEVER_READ = (*stored_config.ATTACHED, "run_dir", "ckpt_path")
_TRAINER_KEYS = ("accelerator", "strategy", "devices", "precision")


@dataclass(frozen=True)
class SavedRun:
    path: Path
    checkpoint: dict[str, Any]

    @classmethod
    def named_in(cls, overrides: list[str]) -> "SavedRun | None":
        """Takes `ckpt_path` and `run_dir` out of the overrides."""
        name, run_dir = take(overrides, "ckpt_path"), take(overrides, "run_dir")
        if name is None:
            if run_dir is not None:
                raise CraftError(f"Add ckpt_path=last to use the newest checkpoint in {run_dir}.")
            return None
        if name == "last" and run_dir is None:
            raise CraftError("ckpt_path=last needs run_dir, to know whose last checkpoint is meant.")
        path = last_checkpoint_in(run_dir) if name == "last" and run_dir else Path(name)
        checkpoint = read_checkpoint(path := path.expanduser().resolve())
        stored_config.require_description(checkpoint, path)
        return cls(path, checkpoint)

    @property
    def step(self) -> int:
        return self.checkpoint["global_step"]

    def compose(
        self, overrides: Sequence[str], config_dir: Path | None, model_only: bool = False
    ) -> DictConfig:
        """The stored config, then any group's file, then single keys."""
        # A group that is chosen anew starts empty: another sampler does not take this one's arguments.
        groups = [override for override in overrides if override.partition("=")[0].lstrip("+") in GROUPS]
        chosen = self._compose({}, [g for g in groups if "={" not in g], config_dir)
        written = self.checkpoint["craft"]["config"]
        stored = {
            name: value
            for name, value in upgraded_config(written).items()
            if name in Settings.model_fields and name not in _NEVER_READ
        }
        stored = stored_config.relocated(stored)
        if "run_replies" not in written["env"]:  # Most games have no use for it.
            stored["env"].pop("run_replies", None)
        # How the run was spread over nodes and memory belongs to the machine that trained it.
        stored["trainer"] = {key: stored["trainer"].get(key) for key in _TRAINER_KEYS} | {"num_nodes": 1}
        stored["update"] = stored["update"] | {"offload": "auto"}
        if isinstance(stored.get("rollout"), dict):  # Nothing is updated here, so any sampler will do.
            stored["rollout"] = stored["rollout"] | {"ahead": 0}
        for name in stored_config.OBJECTS:
            if "_target_" in chosen.get(name, {}):
                del stored[name]
        base = without_revisions(stored)
        base["model"] |= {"adapter": None, "adapter_revision": None}  # The checkpoint has its own factors.
        inert = stored_config.Inert(
            stored_config.variables_named_in(written), stored_config.is_users_own(written)
        )
        config = self._compose(inert.copy(base), overrides, config_dir)
        hold_revisions(config, stored, resuming=False)
        if model_only:
            return config
        adapter = stored["model"].get("adapter")
        if adapter and config.teacher.weights == "frozen" and config.model.adapter is None:
            raise CraftError(
                f"The frozen teacher of {self.path} is the adapter that the run began from. A checkpoint "
                f"alone never makes craft load one. If you trust it, add model.adapter={printable(adapter)}; "
                "or choose another teacher=."
            )
        stored_config.require_given(config, inert.withheld, self.path)
        return config

    @staticmethod
    def _compose(stored: dict[str, Any], overrides: Sequence[str], config_dir: Path | None) -> DictConfig:
        with config_errors():
            # Over today's defaults, so that a key added since the run has a value.
            base: Any = OmegaConf.merge(OmegaConf.load(CONFIG_DIR / "config.yaml"), stored)
            for key in (key for key, value in flatten(stored).items() if value == MISSING):
                OmegaConf.update(base, key, MISSING)  # A merge would leave the default in its place.
            base.defaults = ["_self_", {"logger": "csv"}, {"callbacks": "default"}]
            base.defaults += [{group: None} for group in GROUPS]
        return stored_config.compose_on(base, overrides, config_dir)

    def check_model(self, source: ModelSource, settings: ModelSettings) -> None:
        """Adapters mean something only on the weights, and at the scale, that they were trained with."""
        trained = self.checkpoint["craft"]["identity"]["model"]
        lora = dict(settings.lora) if settings.lora.rank else {"rank": 0}
        if changed := differences({"model.lora": trained.get("lora")}, {"model.lora": lora}):
            raise CraftError(
                f"{self.path} was trained with other LoRA settings: {printable('; '.join(changed))}."
            )
        if source.fingerprint(trained.get("weights")) == trained.get("weights"):
            return
        if settings.lora.rank:
            raise CraftError(
                f"{self.path} holds adapters for other base weights than those in {source.folder}. "
                "Set model.path, or model.revision, to the model that the run began from."
            )
        log.warning(
            "The run began from other weights than those in %s. The checkpoint replaces them all, "
            "but the tokenizer and the config come from there.",
            source.folder,
        )
