"""The config of a run whose environment or method is given as a Python object."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf, open_dict

from craft.config.composing import CONFIG_DIR, GIVEN_AS_OBJECT, flatten, key_of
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


def options_for(overrides: Sequence[str], objects: Mapping[str, object]) -> list[str]:
    """The overrides by which each object brings the defaults of its class's file."""
    groups = {key_of(override).partition(".")[0]: override for override in overrides}
    chosen = []
    for group, given in objects.items():
        if clash := next((groups[key] for key in _DESCRIBED_BY[group] if key in groups), None):
            raise CraftError(
                f"{clash} has no effect, as {group} is given as an object. Set it on the object."
            )
        option = _option_for(group, given)
        chosen.append(f"{group}={option}" if option else "~env" if group == "env" else "method=grpo")
    return chosen


def record_objects(config: DictConfig, objects: Mapping[str, object]) -> None:
    with open_dict(config):
        for group, given in objects.items():
            config[group] = OmegaConf.create(_node(given))
