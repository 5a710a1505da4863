"""The config of a resumed run: the checkpoint's, with what the command gives again.

An option that is named as it was before gives nothing, so a default that has changed since does not reach
the run. A file of the user's own gives all its keys.
"""

import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from craft.config import CONFIG_DIR, flatten
from craft.config.composing import GIVEN_AS_OBJECT, GROUPS, Choices, compose_with_choices, key_of
from craft.config.keys import Catalogue, is_within
from craft.config.released import upgraded_config
from craft.config.revisions import without_revisions
from craft.config.settings import AUTO_SAMPLER, VLLM_SAMPLER, Settings
from craft.files import secrets
from craft.runs import stored_config
from craft.runs.stored_config import ATTACHED, OBJECTS

log = logging.getLogger(__name__)

_ALL_GROUPS = (*GROUPS, "logger", "callbacks")
_MACHINE = ("trainer.accelerator", "trainer.strategy", "trainer.devices")
_ABSENT = object()


def _is_group(override: str) -> bool:
    return key_of(override) in _ALL_GROUPS and "={" not in override


def _options(stored: Mapping[str, Any], folders: Sequence[Path]) -> dict[str, str]:
    """The run's choices, as far as their files are at hand."""
    return {
        group: option
        for group, option in stored["choices"].items()
        if group in GROUPS
        and re.fullmatch(r"[\w.-]+", str(option))
        and any((folder / group / f"{option}.yaml").is_file() for folder in folders)
    }


def _set_by_own_files(groups: Sequence[str], config_dir: Path | None) -> tuple[set[str], set[str]]:
    """The keys that the user's files set, and the groups that they choose."""
    keys: set[str] = set()
    chosen: set[str] = set()
    if config_dir is None:
        return keys, chosen
    catalogue = Catalogue([CONFIG_DIR, config_dir])
    for group, option in ((key_of(override), override.partition("=")[2]) for override in groups):
        names = [option, *catalogue.parents(group, option)] if option in catalogue.options(group) else []
        for file in (catalogue.option(group, name) for name in names):
            if file.path.is_relative_to(config_dir):
                keys |= {key.name for key in file.keys}
                chosen |= {entry.name.rpartition("/")[2] for entry in file.defaults}
    return keys, chosen


def _get(config: Mapping[str, Any], key: str) -> Any:
    found: Any = config
    for name in key.split("."):
        found = found.get(name, _ABSENT) if isinstance(found, Mapping) else _ABSENT
    return found


def _put(config: dict[str, Any], key: str, value: object) -> None:
    name, _, rest = key.partition(".")
    if rest and (isinstance(config.get(name), dict) or value is not _ABSENT):
        config[name] = dict(config[name]) if isinstance(config.get(name), dict) else {}
        _put(config[name], rest, value)
    elif value is not _ABSENT:
        config[name] = value
    elif not rest:
        config.pop(name, None)


def _changed(before: Mapping[str, Any], now: Mapping[str, Any], prefix: str = "") -> Iterable[str]:
    """An object of another class is changed as a whole."""
    for name in {**before, **now}:
        old, new = before.get(name, _ABSENT), now.get(name, _ABSENT)
        if isinstance(old, dict) and isinstance(new, dict) and old.get("_target_") == new.get("_target_"):
            yield from _changed(old, new, f"{prefix}{name}.")
        elif old != new:
            yield f"{prefix}{name}"


def _follow_run_dir(node: Any, run_dir: str) -> Any:
    """So that a branch does not log into the folder that it came from."""
    if isinstance(node, dict):
        return {name: _follow_run_dir(value, run_dir) for name, value in node.items()}
    inside = isinstance(node, str) and Path(node).is_relative_to(run_dir)
    return f"${{run_dir}}{node.removeprefix(run_dir)}" if inside else node


def _link_again(base: dict[str, Any], fresh: Mapping[str, Any], typed: set[str]) -> None:
    """A stored value that followed another key, as `method.kl_weight` does, follows it again."""
    for key, value in flatten(fresh).items():
        if link := re.fullmatch(r"\$\{(\.?)([\w.]+)\}", str(value)):
            source = f"{key.rpartition('.')[0]}.{link[2]}" if link[1] else link[2]
            if _ABSENT not in (own := _get(base, key), other := _get(base, source)):
                _put(base, key, value if own == other or source in typed else own)


def _leave_sampler_open(base: dict[str, Any], fresh: Mapping[str, Any]) -> None:
    """`sampler=auto` is stored as what it chose. It once chose vLLM for float32 passes too."""
    stored = base["sampler"]
    held = stored.get("_target_") == VLLM_SAMPLER and base["trainer"].get("precision") in ("32-true", 32)
    if _get(fresh, "sampler._target_") == AUTO_SAMPLER and not held:
        own = {name: stored[name] for name in fresh["sampler"] if name in stored}
        base["sampler"] = fresh["sampler"] | own | {"_target_": AUTO_SAMPLER}


def _restated(override: str, base: dict[str, Any], fresh: Mapping[str, Any]) -> list[str]:
    """It means what it meant on a new run, whether or not the stored config has its key already."""
    key, text = key_of(override), override.partition("=")[2]
    if override.startswith("~"):
        _put(base, key, _ABSENT)
        return []
    known = _get(base, key) is not _ABSENT or _get(fresh, key) is not _ABSENT
    if text.startswith("{") and ("_target_" in text or not isinstance(_get(fresh, key), dict)):
        _put(base, key, _get(fresh, key))  # Hydra would merge the two dicts.
    return [f"++{override.lstrip('+')}" if known else override]


def _stored_settings(stored: Mapping[str, Any], inert: stored_config.Inert) -> dict[str, Any]:
    kept = {name: value for name, value in stored.items() if name in Settings.model_fields}
    base = inert.copy(without_revisions(stored_config.relocated(kept)))
    for name in ATTACHED:
        base[name] = _follow_run_dir(base.get(name) or {}, str(stored.get("run_dir")))
    for name in (name for name in OBJECTS if GIVEN_AS_OBJECT in base[name]):  # It is never built.
        base[name] = {"_target_": str(stored[name].get("_target_")).replace("$", ""), GIVEN_AS_OBJECT: True}
    return base


def _drop_strangers_objects(base: dict[str, Any], fresh: Mapping[str, Any]) -> list[str]:
    """Loggers, callbacks and metrics are code. Only a callback of today's config keeps its plain settings."""
    dropped = []
    for name in ATTACHED:
        stored, base[name] = base[name], dict(fresh[name])
        for entry, node in stored.items():
            if node is None:
                base[name][entry] = None
            elif name == "callbacks" and _get(node, "_target_") == (fresh[name].get(entry) or {}).get(
                "_target_"
            ):
                numbers = {key: value for key, value in node.items() if isinstance(value, int | None)}
                base[name][entry] = fresh[name][entry] | numbers
            else:
                dropped.append(f"{name}.{entry}")
    return dropped


@dataclass(frozen=True)
class _Files:
    """What today's config files make of the run's options, with those that the command names."""

    config: dict[str, Any]
    choices: Choices
    named: Mapping[str, str]
    given: list[str]
    """The keys that a newly chosen option or a user's own file sets."""


def _read_files(groups: Sequence[str], config_dir: Path | None, stored: Mapping[str, Any]) -> _Files:
    named = {key_of(override): override.partition("=")[2] for override in groups}
    own_keys, own_groups = _set_by_own_files(groups, config_dir)
    options = _options(stored, [CONFIG_DIR, *filter(None, [config_dir])])
    began = [f"{group}={option}" for group, option in options.items()]
    same_start = named.get("experiment") in (None, options.get("experiment"))
    still = [choice for choice in began if same_start and key_of(choice) not in {*named, *own_groups}]

    config, choices = compose_with_choices([*still, *groups], config_dir)
    now: Any = OmegaConf.to_container(config)
    before: Any = OmegaConf.to_container(compose_with_choices(began, config_dir)[0])
    before["logger"] = now["logger"]  # A run stores its loggers, and not the option that chose them.
    if same_start and options:  # An option whose file is not at hand is still the run's.
        choices |= {
            group: stored["choices"][group] for group in stored["choices"].keys() - {*named, *options}
        }
    return _Files(now, choices, named, [*_changed(before, now), *own_keys])


def _taken_from(files: _Files, base: Mapping[str, Any], withheld: Mapping[str, Any]) -> list[str]:
    """The keys at which the files' value replaces the stored one."""
    keys = ["run_dir", "ckpt_path", *files.given, *(_MACHINE if "trainer" in files.named else ())]
    if "logger" in files.named and files.config["logger"].keys() != base["logger"].keys():
        keys.append("logger")
    keys += [name for name in OBJECTS if GIVEN_AS_OBJECT in base[name] and name in files.named]
    for key, value in flatten(files.config).items():
        has_come_since = _get(base, key) is _ABSENT and not key.startswith((*OBJECTS, *ATTACHED))
        if has_come_since or (key in withheld and secrets.concealed(value, key) == withheld[key]):
            keys.append(key)
    return keys


def compose_resumed(
    overrides: Sequence[str], config_dir: Path | None, path: Path, checkpoint: Mapping[str, Any]
) -> tuple[DictConfig, Choices]:
    stored_config.require_description(checkpoint, path)
    stored = upgraded_config(checkpoint["craft"]["config"])
    files = _read_files(list(filter(_is_group, overrides)), config_dir, stored)
    values = [override for override in overrides if not _is_group(override)]

    is_own = stored_config.is_users_own(checkpoint["craft"]["config"])
    inert = stored_config.Inert(stored_config.variables_named_in(stored), is_own, is_own)
    base = _stored_settings(stored, inert)
    dropped = [] if is_own else _drop_strangers_objects(base, files.config)
    _leave_sampler_open(base, files.config)
    taken = _taken_from(files, base, inert.withheld)
    for key in taken:
        _put(base, key, _get(files.config, key))
    given = {*map(key_of, values), *taken}
    _link_again(base, files.config, {*map(key_of, values), *files.given})
    restated = [word for override in values for word in _restated(override, base, files.config)]

    config = stored_config.compose_on(base, restated, config_dir)
    stored_config.require_given(config, inert.withheld, path)
    for key in dropped:
        if not any(is_within(other, key) or is_within(key, other) for other in given):
            log.warning("%s is left out, as the run was not trained in this place. Give it to keep it.", key)
    return config, files.choices
