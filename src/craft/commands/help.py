"""The keys in `--help`, with the meanings that their YAML files give them."""

import shutil
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from omegaconf import OmegaConf

from craft.config import CONFIG_DIR, compose
from craft.config.keys import Catalogue, Key, as_typed, is_within, read_keys
from craft.errors import CraftError
from craft.files.secrets import concealed, learn

_WIDEST = 100


def own_keys(command: str) -> list[Key]:
    """Those that a command takes beside the config's. They are defined in a file beside its module."""
    path = Path(__file__).with_name(f"{command}.yaml")
    return read_keys(path).keys if path.exists() else []


def own_default(command: str, name: str) -> str:
    return next(as_typed(key.default) for key in own_keys(command) if key.name == name)


def _wrapped(text: str, indent: int) -> list[str]:
    width, margin = max(40, min(shutil.get_terminal_size().columns, _WIDEST)), " " * indent
    return textwrap.wrap(
        text,
        width,
        initial_indent=margin,
        subsequent_indent=margin,
        break_long_words=False,
        break_on_hyphens=False,
    )


def describe(keys: Iterable[Key]) -> Iterator[str]:
    for key in keys:
        value = as_typed(key.default)
        shown = "(a template, which --cfg job prints)" if "\n" in value else value
        yield f"  {key.name}={shown}"
        yield from _wrapped(key.meaning, 6)


def _groups(catalogue: Catalogue, choices: dict[str, str | None], topic: str) -> Iterator[str]:
    """Every group with the names of its options, or the one that is the `topic` with what each option is."""
    for group in catalogue.groups:
        if topic in ("", group.name):
            yield from describe([replace(group, default=choices.get(group.name))])
        if not topic:
            yield from _wrapped(f"Options: {', '.join(catalogue.options(group.name))}", 6)
        for option in catalogue.options(group.name) if topic == group.name else ():
            yield f"      {group.name}={option}"
            yield from _wrapped(catalogue.option(group.name, option).summary, 10)


def _chosen_keys(catalogue: Catalogue, choices: dict[str, str | None]) -> list[Key]:
    keys = list(catalogue.root.keys)
    for group in (group.name for group in catalogue.groups):
        if (chosen := choices.get(group)) in catalogue.options(group):
            for option in (*catalogue.parents(group, chosen), chosen):
                keys += catalogue.defined_by(group, option)
    return keys


def _with_value(key: Key, config: object) -> Key:
    """The key with the value that it has in `config`. One that is absent there keeps its default."""
    name = key.name.lstrip("+")
    for part in name.split("."):
        if not isinstance(config, dict) or part not in config:
            return key
        config = config[part]
    return Key(name, config, key.meaning)


def config_help(overrides: Sequence[str], config_dir: Path | None, topic: str = "") -> str:
    """The groups and keys of the config that `overrides` compose. A `topic` is a group, section or key."""
    catalogue = Catalogue([CONFIG_DIR, *filter(None, [config_dir])])
    config = compose(overrides, config_dir, with_hydra=True)
    learn(values := OmegaConf.to_container(config))
    choices, values = dict(config.hydra.runtime.choices), concealed(values)
    sections: dict[str, list[Key]] = {}
    for key in _chosen_keys(catalogue, choices):
        name = key.name.lstrip("+")
        if not topic or is_within(name, topic):
            section = name.partition(".")[0] if "." in name else "general"
            sections.setdefault(section, []).append(_with_value(key, values))
    groups = list(_groups(catalogue, choices, topic))
    if not (groups or sections):
        raise CraftError(
            f"There is no group or key named {topic} in this config. `craft train --help` lists them all. "
            "The keys of an environment or a method appear once you choose it, as in env=prompts."
        )
    parts = [["config groups, each with the option that is chosen:", *groups]] if groups else []
    for section, keys in sections.items():
        about = _wrapped(catalogue.root.sections.get(section, ""), 2)
        parts.append([f"{section} keys:", *about, *[""] * bool(about), *describe(keys)])
    return "\n\n".join("\n".join(part) for part in parts)
