"""A checkpoint's config as the base of a new one.

Anyone may have written the file, so its config is data: it names no code to run, no server to contact
and no interpolation to resolve.
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PureWindowsPath
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, DictConfig, OmegaConf

from craft.config import CONFIG_DIR, compose, config_errors, flatten
from craft.config.composing import GROUPS, take
from craft.config.revisions import hold_revisions, without_revisions
from craft.config.settings import ModelSettings, Settings
from craft.envs.prompts.functions import names_function
from craft.errors import CraftError, printable
from craft.policy.source import ModelSource
from craft.runs.checkpoint import differences, read_checkpoint
from craft.runs.folder import RunFolder

log = logging.getLogger(__name__)

_NAME = "saved_run"
_WITH_ARGUMENTS = ("env.reward", "env.success", "env.environment_factory")
"""Each names code or a model, perhaps in a dict."""
_OBJECTS = ("env", "method", "sampler")
_NEVER_READ = ("logger", "callbacks", "metrics", "run_dir", "ckpt_path")
_TRAINER_KEYS = ("accelerator", "strategy", "devices", "precision")
# Others of vLLM's arguments import classes, run a model's code or open connections.
_PLAIN_ENGINE_KEYS = (
    "block_size",
    "enforce_eager",
    "gpu_memory_utilization",
    "kv_cache_memory_bytes",
    "max_num_batched_tokens",
    "max_num_seqs",
)


@cache
def _shipped() -> set[tuple[str, str]]:
    """The keys and values in craft's own config files."""
    files = [path for group in _OBJECTS for path in (CONFIG_DIR / group).glob("*.yaml")]
    leaves = [leaf for path in files for leaf in flatten(yaml.safe_load(path.read_bytes())).items()]
    return {(key.rpartition(".")[2], str(value)) for key, value in leaves}


def _needs_consent(key: str, value: object) -> bool:
    path, leaf = key.split("."), key.rpartition(".")[2]
    if path[0] not in _OBJECTS or value is None:
        return False
    if key in _WITH_ARGUMENTS:
        return bool(value)
    if path[:2] == ["sampler", "engine"]:
        return leaf not in _PLAIN_ENGINE_KEYS or not isinstance(value, int | float)
    if path[:2] == ["env", "options"]:  # A collection's game may take the name of a data set or a host.
        return not isinstance(value, int | float)
    if key in ("env.agent", "env.reward", "env.success", "env.tools"):
        return bool(value)
    sources = value if isinstance(value, list) else [value]
    if key in ("env.train", "env.test") and any(map(names_function, sources)):
        return True
    if leaf in ("url", "urls") or key == "env.id":
        return True
    reaches_out = leaf in ("_target_", "mirror", "encoder") or "://" in str(value)
    return reaches_out and (leaf, str(value)) not in _shipped()


def _inert(value: Any, key: str, withheld: dict[str, Any]) -> Any:
    """A copy whose strings are literal, and in which what needs consent is missing."""
    if isinstance(value, dict) and key not in _WITH_ARGUMENTS:
        return {str(k): _inert(item, f"{key}.{k}".lstrip("."), withheld) for k, item in value.items()}
    if _needs_consent(key, value):
        withheld[key] = value
        return MISSING
    if isinstance(value, list):
        return [_inert(item, key, withheld) for item in value]
    if isinstance(value, str):
        return re.sub(r"(\\*)\$\{", r"\1\1\\${", value)
    return value


def _relocated(path: Any) -> Any:
    """The demo model and the skills lie in the package, wherever that is installed now."""
    parts = PureWindowsPath(str(path)).parts[-3:]
    if parts[:2] not in (("craft", "demo"), ("craft", "skills")) or Path(path).expanduser().exists():
        return path
    if not (here := Path(__file__).parents[1].joinpath(*parts[1:])).is_dir():
        return path
    log.info("%s is gone, so this installation's %s is used.", printable(path), here)
    return str(here)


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
        path = RunFolder(Path(run_dir)).last_checkpoint if name == "last" and run_dir else Path(name)
        checkpoint = read_checkpoint(path := path.expanduser().resolve())
        try:
            ours = checkpoint["craft"]
            parts = [ours["identity"]["model"], checkpoint["state_dict"]]
            parts += [ours["config"][name] for name in (*_OBJECTS, "model", "skills", "update", "trainer")]
        except (KeyError, TypeError):
            parts = [None]
        if not all(isinstance(part, dict) for part in parts) or "global_step" not in checkpoint:
            raise CraftError(f"{path} is damaged: it does not describe its run.")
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
        stored = {
            name: value
            for name, value in self.checkpoint["craft"]["config"].items()
            if name in Settings.model_fields and name not in _NEVER_READ
        }
        stored["model"] = stored["model"] | {"path": _relocated(stored["model"].get("path"))}
        stored["skills"] = stored["skills"] | {"path": _relocated(stored["skills"].get("path"))}
        # How the run was spread over nodes and memory belongs to the machine that trained it.
        stored["trainer"] = {key: stored["trainer"].get(key) for key in _TRAINER_KEYS} | {"num_nodes": 1}
        stored["update"] = stored["update"] | {"offload": "auto"}
        if isinstance(stored.get("rollout"), dict):  # Nothing is updated here, so any sampler will do.
            stored["rollout"] = stored["rollout"] | {"ahead": 0}
        for name in _OBJECTS:
            if "_target_" in chosen.get(name, {}):
                del stored[name]
        withheld: dict[str, Any] = {}
        base = without_revisions(stored)
        base["model"] |= {"adapter": None, "adapter_revision": None}  # The checkpoint has its own factors.
        config = self._compose(_inert(base, "", withheld), overrides, config_dir)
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
        unresolved = flatten(OmegaConf.to_container(config))  # type: ignore[arg-type]
        if needed := [f"{key}={value}" for key, value in withheld.items() if unresolved.get(key) == MISSING]:
            raise CraftError(
                f"The config in {self.path} names code or a server: {printable(', '.join(needed))}. "
                "A checkpoint alone never makes craft import or contact these. If you trust them, give them "
                "on the command line; or choose another env=, method= or sampler=."
            )
        return config

    @staticmethod
    def _compose(stored: dict[str, Any], overrides: Sequence[str], config_dir: Path | None) -> DictConfig:
        with config_errors():
            # Over today's defaults, so that a key added since the run has a value.
            base: Any = OmegaConf.merge(OmegaConf.load(CONFIG_DIR / "config.yaml"), stored)
            base.defaults = ["_self_", {"logger": "csv"}, {"callbacks": "default"}]
            base.defaults += [{group: None} for group in GROUPS]
            ConfigStore.instance().store(_NAME, base)
        return compose(overrides, config_dir, _NAME)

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
