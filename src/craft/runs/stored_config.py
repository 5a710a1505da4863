"""A checkpoint's config as the base of a new one.

Anyone may have written the file, so its config is data. By itself it names no code to run, no server to
contact and no variable to read.
"""

import logging
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path, PureWindowsPath
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, DictConfig, OmegaConf

from craft.config import CONFIG_DIR, compose, config_errors, flatten
from craft.config.settings import Settings
from craft.config.variables import SECRETS
from craft.envs.prompts.functions import names_function
from craft.errors import CraftError, printable
from craft.files import secrets
from craft.files.yaml_text import read_yaml_text

log = logging.getLogger(__name__)

OBJECTS = ("env", "method", "sampler")
ATTACHED = ("logger", "callbacks", "metrics")
_NAME = "saved_run"
_WITH_ARGUMENTS = ("env.reward", "env.success", "env.environment_factory")
"""Each names code or a model, perhaps in a dict."""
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
    files = [path for group in OBJECTS for path in (CONFIG_DIR / group).glob("*.yaml")]
    leaves = [leaf for path in files for leaf in flatten(yaml.safe_load(path.read_bytes())).items()]
    return {(key.rpartition(".")[2], str(value)) for key, value in leaves}


def _needs_consent(key: str, value: object) -> bool:
    path, leaf = key.split("."), key.rpartition(".")[2]
    if path[0] not in OBJECTS or value is None:
        return False
    if key in _WITH_ARGUMENTS:
        return bool(value)
    if path[:2] == ["sampler", "engine"]:
        return leaf not in _PLAIN_ENGINE_KEYS or not isinstance(value, int | float)
    if path[:2] == ["env", "options"]:  # A collection's game may take the name of a data set or a host.
        return not isinstance(value, int | float)
    if key in ("env.agent", "env.reward", "env.success", "env.tools", "env.run_replies"):
        return bool(value)
    sources = value if isinstance(value, list) else [value]
    if key in ("env.train", "env.test") and any(map(names_function, sources)):
        return True
    if leaf in ("url", "urls") or key == "env.id":
        return True
    reaches_out = leaf in ("_target_", "mirror", "encoder") or "://" in str(value)
    return reaches_out and (leaf, str(value)) not in _shipped()


def variables_named_in(stored: Mapping[str, Any]) -> list[str]:
    """Those that stand for a secret. Any other `${...}` in a stored config is text."""
    names = stored.get(SECRETS)
    return (
        [secrets.reference(name) for name in names if str(name).isidentifier()]
        if isinstance(names, list)
        else []
    )


@dataclass
class Inert:
    """Makes a copy whose strings are literal, and in which what needs consent is missing."""

    references: Sequence[str] = ()
    may_read_variables: bool = False
    may_name_code: bool = False
    withheld: dict[str, Any] = field(default_factory=dict)

    def copy(self, value: Any, key: str = "") -> Any:
        if isinstance(value, dict) and (self.may_name_code or key not in _WITH_ARGUMENTS):
            return {str(name): self.copy(item, f"{key}.{name}".lstrip(".")) for name, item in value.items()}
        if self._withholds(key, value):
            self.withheld[key] = value
            return MISSING
        if isinstance(value, list):
            return [self.copy(item, key) for item in value]
        if not isinstance(value, str):
            return value
        literal = re.sub(r"(\\*)\$\{", r"\1\1\\${", value)
        for reference in self.references:
            literal = literal.replace(f"\\{reference}", reference)
        return literal

    def _withholds(self, key: str, value: object) -> bool:
        reads = any(reference in str(value) for reference in self.references)
        return (
            secrets.HIDDEN in str(value)
            or (reads and not self.may_read_variables)
            or (not self.may_name_code and _needs_consent(key, value))
        )


def require_given(config: DictConfig, withheld: Mapping[str, Any], path: Path) -> None:
    """Refuses a config that still lacks something which `Inert` has withheld."""
    unresolved = flatten(OmegaConf.to_container(config))  # type: ignore[arg-type]
    needed = {key: value for key, value in withheld.items() if unresolved.get(key) == MISSING}
    listed = printable(", ".join(f"{key}={secrets.concealed(value, key)}" for key, value in needed.items()))
    if needed and all(secrets.HIDDEN in str(value) for value in needed.values()):
        raise CraftError(
            f"{path} does not hold the secret in {listed}. Give that key again. If you write the secret as "
            "${oc.env:NAME}, later checkpoints remember the name."
        )
    if needed:
        raise CraftError(
            f"The config in {path} names code or a server: {listed}. A checkpoint alone never makes craft "
            "import or contact these, or read a variable. If you trust them, give them on the command line; "
            "or choose another env=, method= or sampler=."
        )


def _reaching_out(config: Mapping[str, Any]) -> dict[str, Any]:
    config = secrets.concealed(config)
    inert = Inert(variables_named_in(config), withheld={name: config.get(name) for name in ATTACHED})
    inert.copy({name: config.get(name) for name in Settings.model_fields})
    return secrets.nameless(inert.withheld)


def is_users_own(stored: Mapping[str, Any]) -> bool:
    """Whether this user trained it here: its folder is still theirs, and names the same code and servers."""
    file = Path(str(stored.get("run_dir")), "config.yaml")
    try:
        if file.resolve() != file or (hasattr(os, "getuid") and file.stat().st_uid != os.getuid()):
            return False
        written = yaml.safe_load(read_yaml_text(file))
        same_folder = written["run_dir"] == stored["run_dir"]
        return same_folder and _reaching_out(written) == _reaching_out(stored)
    except (OSError, CraftError, yaml.YAMLError, ValueError, TypeError, KeyError):
        return False


def _relocated(path: Any) -> Any:
    """The demo model and the skills lie in the package, wherever that is installed now."""
    parts = PureWindowsPath(str(path)).parts[-3:]
    if parts[:2] not in (("craft", "demo"), ("craft", "skills")) or Path(path).expanduser().exists():
        return path
    if not (here := Path(__file__).parents[1].joinpath(*parts[1:])).is_dir():
        return path
    log.info("%s is gone, so this installation's %s is used.", printable(path), here)
    return str(here)


def relocated(stored: Mapping[str, Any]) -> dict[str, Any]:
    moved = {
        name: stored[name] | {"path": _relocated(stored[name].get("path"))} for name in ("model", "skills")
    }
    return dict(stored) | moved


def require_description(checkpoint: Mapping[str, Any], path: Path) -> None:
    try:
        ours = checkpoint["craft"]
        parts = [ours["identity"]["model"], checkpoint["state_dict"]]
        parts += [ours["config"][name] for name in (*OBJECTS, "model", "skills", "update", "trainer")]
    except (KeyError, TypeError):
        parts = [None]
    if not all(isinstance(part, dict) for part in parts) or "global_step" not in checkpoint:
        raise CraftError(f"{path} is damaged: it does not describe its run.")


def compose_on(
    base: dict[str, Any] | DictConfig, overrides: Sequence[str], config_dir: Path | None
) -> DictConfig:
    """With `base` in the place of config.yaml."""
    with config_errors():
        ConfigStore.instance().store(_NAME, OmegaConf.create(base))
    return compose(overrides, config_dir, _NAME)
