"""The config of a run whose environment or method is given as a Python object."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf, open_dict

from craft.config.composing import CONFIG_DIR, GIVEN_AS_OBJECT, compose, flatten
from craft.errors import CraftError

# The keys that would describe each object, and so would have no effect beside it.
_DESCRIBED_BY = {"env": ("env",), "method": ("method", "base", "kl_weight", "entropy_weight", "ablation")}


def _target(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def _option_for(group: str, given: object) -> str | None:
    """The file that the object's class, or else its nearest base class, has in the group."""
    options = {}
    for path in (CONFIG_DIR / group).glob("*.yaml"):
        keys = flatten(yaml.safe_load(path.read_bytes()))
        options[keys.get("_target_") or keys.get(f"{group}._target_")] = path.stem
    # A config names a class by the package that exports it.
    packages = ((cls, _target(cls).rsplit(".", 2)[0]) for cls in type(given).__mro__)
    names = (name for cls, package in packages for name in (_target(cls), f"{package}.{cls.__name__}"))
    return next((options[name] for name in names if name in options), None)


def _node(given: Any) -> dict[str, Any]:
    """With a method's plain settings, so that a resume notices a change in them."""
    fields = dataclasses.asdict(given) if hasattr(given, "__pydantic_validator__") else {}
    plain = json.loads(json.dumps(fields, default=lambda value: _target(type(value))))
    return {"_target_": _target(type(given)), GIVEN_AS_OBJECT: True, **plain}


def compose_around(
    overrides: Sequence[str], env: object, method: object
) -> tuple[DictConfig, dict[str, Any]]:
    """The config and the option taken in each group. An object brings the defaults of its class's file."""
    if wrong := [override for override in overrides if not isinstance(override, str)]:
        raise CraftError(f'Each override is one string, such as "steps=3", not {wrong[0]!r:.60}.')
    objects = {group: given for group, given in (("env", env), ("method", method)) if given is not None}
    groups = {override.lstrip("+~").partition("=")[0].partition(".")[0]: override for override in overrides}
    chosen = ["experiment=own_task"] if "env" in objects and "experiment" not in groups else []
    for group, given in objects.items():
        if clash := next((groups[key] for key in _DESCRIBED_BY[group] if key in groups), None):
            raise CraftError(
                f"{clash} has no effect, as {group} is given as an object. Set it on the object."
            )
        option = _option_for(group, given)
        chosen.append(f"{group}={option}" if option else "~env" if group == "env" else "method=grpo")
    config = compose([*chosen, *overrides], with_hydra=True)
    with open_dict(config):
        choices = dict(config.pop("hydra").runtime.choices)
        for group, given in objects.items():
            config[group] = OmegaConf.create(_node(given))
    return config, choices
