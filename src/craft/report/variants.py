"""Which runs are seeds of one configuration, and what to call each configuration."""

import hashlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import yaml

from craft.config import CONFIG_DIR, flatten
from craft.config.released import TASKS
from craft.config.variables import SECRETS
from craft.errors import CraftError
from craft.files.secrets import nameless
from craft.report.runs import Run, spell

_OBSERVERS = ("checkpoints", "records", "progress", "report")
_BOOKKEEPING: tuple[str, ...] = ("seed", "run_dir", "ckpt_path", "logger", "caveats", "evaluation.headline")
_BOOKKEEPING += (TASKS, SECRETS, "entropy_weight")  # The method's own weight is the one that counts.
_BOOKKEEPING += tuple(f"callbacks.{name}" for name in _OBSERVERS)
_PACKAGED = re.compile(r".*[/\\]craft[/\\](demo|skills)[/\\]([^/\\]+)")
_SET_ANY_KEY = ("choices.experiment", "choices.env", "choices.ablation")
# The first release's defaults for what is now chosen to fit the memory. No result depends on them.
_NOW_AUTO = {"update.micro_batch_tokens": 8192, "update.keep_gathered": False}
_UNSET = "(unset)"
_Settings = dict[str, str]


@dataclass(frozen=True)
class Variant:
    label: str
    settings: _Settings
    runs: list[Run]
    """One a seed, in seed order."""


def group_runs(runs: Sequence[Run]) -> list[Variant]:
    """Runs share a variant only if all but their bookkeeping is equal, whatever the labels show."""
    keys = dict.fromkeys(key for run in runs for key in run.settings if not _is_bookkeeping(key))
    for key in [key for key in keys if key.endswith(".seed")]:
        if all(run.settings.get(key, run.seed) == run.seed for run in runs):  # `${seed}`, resolved
            del keys[key]
    members: dict[tuple[str, ...], list[Run]] = {}
    for run in runs:
        members.setdefault(tuple(_value(run, key) for key in keys), []).append(run)
    all_settings = [dict(zip(keys, values, strict=True)) for values in members]
    variants = []
    for settings, seeds in zip(all_settings, members.values(), strict=True):
        words = [_word(key, settings[key]) for key in _label_keys(settings, all_settings)]
        variants.append(
            Variant(" ".join(words) or "all runs", settings, sorted(seeds, key=lambda run: run.seed))
        )
    for variant in variants:
        _refuse_repeated_seeds(variant)
    return variants


def differing_keys(variants: Sequence[Variant]) -> list[str]:
    return [key for key in variants[0].settings if len({variant.settings[key] for variant in variants}) > 1]


def unlabelled_keys(variants: Sequence[Variant]) -> list[str]:
    """Differences that a label puts down to a choice, though an override could have made them as well."""
    all_settings = [variant.settings for variant in variants]
    labelled = {key for settings in all_settings for key in _label_keys(settings, all_settings)}
    hidden = {key for settings in all_settings for key in _varying(settings, all_settings, _own_group)}
    return [key.removeprefix("choices.") for key in all_settings[0] if key in hidden - labelled]


def _is_bookkeeping(key: str) -> bool:
    return any(key == name or key.startswith(f"{name}.") for name in _BOOKKEEPING)


@cache
def _defaults() -> dict[str, Any]:
    """For a run from before a key was added. `upgraded_config` has filled in the exceptions."""
    return flatten(yaml.safe_load((CONFIG_DIR / "config.yaml").read_bytes()))


def _value(run: Run, key: str) -> str:
    """The setting as text, less what `${run_dir}` and the place of the installation put into it."""
    value: Any = nameless(run.settings.get(key, _defaults().get(key, _UNSET)))
    before_auto = "update.keep_gathered" in run.added
    if before_auto and key in _NOW_AUTO and value == _NOW_AUTO[key]:
        return "auto"
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if key in ("model.path", "skills.path") and (packaged := _PACKAGED.fullmatch(str(value))):
        return f"${{packaged:{packaged[1]}/{packaged[2]}}}"
    if isinstance(value, str) and (run_dir := run.settings.get("run_dir")):
        return re.sub(rf"^{re.escape(str(run_dir))}(?=[/\\]|$)", "${run_dir}", value)
    return spell(value)


def _label_keys(settings: _Settings, all_settings: list[_Settings]) -> list[str]:
    keys = _varying(settings, all_settings, _possible_causes)
    choices = [key for key in keys if key.startswith("choices.")]
    made = [key for key in choices if settings[key] != "null"]
    return (made or choices) + [key for key in keys if key not in choices]


def _varying(
    settings: _Settings, all_settings: list[_Settings], causes: Callable[[str], list[str]]
) -> list[str]:
    """The keys in which `settings` differs from another that made the same choices as to their `causes`."""
    return [
        key
        for key, value in settings.items()
        if any(
            other[key] != value and all(other.get(cause) == settings.get(cause) for cause in causes(key))
            for other in all_settings
        )
    ]


def _own_group(key: str) -> list[str]:
    return [f"choices.{key.partition('.')[0]}"]


def _possible_causes(key: str) -> list[str]:
    """The group choices that can set `key`."""
    if key in ("choices.experiment", "choices.method", "choices.ablation"):
        return []
    if key in ("choices.teacher", "choices.base"):
        return ["choices.experiment", "choices.method"]
    if key.startswith("choices."):
        return ["choices.experiment"]
    if key == "evaluation.with_skills":  # method=skill_grpo turns it on
        return [*_SET_ANY_KEY, "choices.method"]
    return [*_SET_ANY_KEY, *_own_group(key)]


def _word(key: str, value: str) -> str:
    if len(value) > 48 or not value.isprintable():
        digest = hashlib.sha256(value.encode(errors="backslashreplace")).hexdigest()[:6]
        value = f"…{' '.join(value.split())[-24:]}#{digest}"
    return f"{key.removeprefix('choices.')}={value}"


def _refuse_repeated_seeds(variant: Variant) -> None:
    for first, second in zip(variant.runs, variant.runs[1:], strict=False):
        if first.seed == second.seed:
            raise CraftError(
                f"{first.folder} and {second.folder} have the same config and the same seed ({first.seed}), "
                "so they are not two samples. Leave one of them out."
            )
