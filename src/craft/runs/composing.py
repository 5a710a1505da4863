"""From a command's overrides to the config of a run, be it new or resumed."""

import os
from collections.abc import Sequence
from pathlib import Path

from omegaconf import DictConfig

from craft.config import config_errors
from craft.config.composing import Choices, compose_with_choices, key_of
from craft.config.objects import options_for, record_objects
from craft.errors import CraftError
from craft.files import secrets

GLOBAL_SEED = "PL_GLOBAL_SEED"
"""Where Lightning's `seed_everything` leaves its seed."""


def last_checkpoint_in(run_dir: str | Path) -> Path:
    return Path(run_dir, "checkpoints", "last.ckpt")


def named_checkpoint(ckpt_path: str | None, run_dir: str | None) -> Path | None:
    """None for a new run."""
    if ckpt_path != "last":
        return None if ckpt_path is None else Path(str(ckpt_path)).expanduser().resolve()
    if run_dir is None:
        raise CraftError("ckpt_path=last needs run_dir, to know whose last checkpoint is meant.")
    last = last_checkpoint_in(Path(str(run_dir)).expanduser().resolve())
    return last if last.exists() else None


def _resumed(overrides: Sequence[str], config_dir: Path | None, path: Path) -> tuple[DictConfig, Choices]:
    from craft.runs.checkpoint import read_checkpoint  # It imports torch, which a new run can wait for.
    from craft.runs.kept_settings import compose_resumed

    return compose_resumed(overrides, config_dir, path, read_checkpoint(path))


def compose_run(
    overrides: Sequence[str], config_dir: Path | None = None, if_new: Sequence[str] = ()
) -> tuple[DictConfig, Choices]:
    """A resume keeps what it is not given again. `if_new` are overrides that only a new run takes."""
    fault = None
    try:
        config, choices = compose_with_choices([*if_new, *overrides], config_dir)
    except CraftError as error:  # It may be about a key that only the stored run has.
        places = [override for override in overrides if key_of(override) in ("ckpt_path", "run_dir")]
        fault, (config, choices) = error, compose_with_choices(places, config_dir)
    with config_errors():
        path = named_checkpoint(config.ckpt_path, config.run_dir if config.ckpt_path else None)
    if path:
        return _resumed(overrides, config_dir, path)
    if fault:
        raise fault
    return config, choices


def names_seed(overrides: Sequence[str]) -> bool:
    return GLOBAL_SEED in os.environ or "seed" in map(key_of, overrides)


def compose_around(overrides: Sequence[str], env: object, method: object) -> tuple[DictConfig, Choices]:
    """For a run that Python starts, perhaps with objects, and perhaps after `seed_everything`."""
    if wrong := [override for override in overrides if not isinstance(override, str)]:
        raise CraftError(f'Each override is one string, such as "steps=3", not {wrong[0]!r:.60}.')
    objects = {group: given for group, given in (("env", env), ("method", method)) if given is not None}
    secrets.learn(objects)
    typed = set(map(key_of, overrides))
    if_new = ["experiment=own_task"] if "env" in objects and "experiment" not in typed else []
    if (seed := os.environ.get(GLOBAL_SEED)) is not None:
        if_new.append(f"seed={seed}")
    config, choices = compose_run([*options_for(overrides, objects), *overrides], if_new=if_new)
    record_objects(config, objects)
    return config, choices
