"""Which of the environment variables that a config reads are stored by name, and which by value."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from craft.files import secrets

MARKS = "variables"
"""The entry of a run's config that shows a change in a variable whose value is not stored."""
SECRETS = "secrets"
"""The entry of a run's config that lists the variables whose names stand in it for their values."""
_READ = re.compile(r"\$\{\s*oc\.env:\s*['\"]?(\w+)")
# Outside these, and among craft's own names within them, a key is known to take no secret.
_OPEN_SECTIONS = ("env", "method", "sampler", "logger", "callbacks", "metrics")
_SOURCES = ("env.train", "env.test", "env.reward", "env.success", "env.agent", "env.id", "env.data_dir")
_PLACES = ("run_dir", "model.path", "teacher.path", "skills.path")
_SHORTEST_KEY = 8


def leaves(data: object, key: str = "") -> Iterator[tuple[str, Any]]:
    """Each value by its dotted key, also inside lists."""
    if not isinstance(data, Mapping | list):
        yield key, data
        return
    for name, part in data.items() if isinstance(data, Mapping) else enumerate(data):
        yield from leaves(part, f"{key}.{name}".lstrip("."))


def _reads(config: DictConfig) -> Iterator[tuple[str, str]]:
    """The key and the variable."""
    for key, text in leaves(OmegaConf.to_container(config)):
        yield from ((key, name) for name in _READ.findall(str(text)) if os.environ.get(name))


def _is_secret(key: str, variable: str) -> bool:
    return any(secrets.is_secret(name, os.environ[variable]) for name in (variable, key))


def _may_be_secret(key: str, variable: str, config: DictConfig) -> bool:
    value = os.environ[variable]
    if secrets.conceal(value) != value:  # Such as an address with a password.
        return True
    places = [OmegaConf.select(config, place, throw_on_resolution_failure=False) for place in _PLACES]
    if secrets.is_plain(value) or any(value in str(place) for place in (Path.cwd(), *places)):
        return False
    is_open = key.startswith(_OPEN_SECTIONS) and key not in _SOURCES
    return secrets.may_name_secret(variable) or (is_open and len(value) >= _SHORTEST_KEY)


def _mark(value: str) -> str:
    """Long enough to show a change, and far too short to give the value away."""
    return hashlib.sha256(value.encode(errors="replace")).hexdigest()[:4]


def learn_secrets(config: DictConfig) -> dict[str, str]:
    """From now on, files and messages hold none of the config's secrets.

    A variable that may or may not be one is concealed too. Returns a mark for each, to notice a change by.
    """
    secrets.learn_environment()
    marks: dict[str, str] = {}
    for key, variable in _reads(config):
        secrets.learn(value := os.environ[variable])
        if _is_secret(key, variable):
            secrets.remember(value, variable)
        elif _may_be_secret(key, variable, config):
            secrets.remember(value, variable)
            marks |= {variable: _mark(value)} if key.startswith(("env", "method")) else {}
    secrets.learn(OmegaConf.to_container(config))
    with suppress(OmegaConfBaseException):  # `read_settings` names the fault.
        secrets.learn(OmegaConf.to_container(config, resolve=True))
    return marks


def learn_earlier_values(stored: Mapping[str, Any], config: DictConfig) -> dict[str, str]:
    """Earlier releases stored a variable's value. It stands where `config` reads the variable."""
    written, before, marks = dict(leaves(OmegaConf.to_container(config))), dict(leaves(stored)), {}
    for key, variable in _reads(config):
        around = re.split(r"\$\{[^}]*\}", written[key])
        found = re.fullmatch("(.+)".join(map(re.escape, around)), str(before.get(key, "")))
        if not found or len(around) != 2 or secrets.is_concealed(found[1]):
            continue
        if _is_secret(key, variable) or _may_be_secret(key, variable, config):
            secrets.remember(found[1], variable)
            marks[variable] = _mark(found[1])
    return marks
