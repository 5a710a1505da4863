"""From Hydra's composed config to checked settings and objects."""

import inspect
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import hydra
import pydantic
import yaml
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from craft.config.hydra_private import read_files_as_saved
from craft.config.settings import Node, Settings
from craft.config.variables import learn_secrets
from craft.errors import CraftError
from craft.files.secrets import learn_overrides

T = TypeVar("T")
Choices = dict[str, str | None]
"""The option taken in each config group."""

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the configs inside the package; a checkout has them at its root.
CONFIG_DIR = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parents[1] / "configs"

GROUPS = ("env", "model", "teacher", "method", "base", "sampler", "trainer", "experiment", "ablation")
GIVEN_AS_OBJECT = "_object_"
"""Marks a section that only records what was given from Python."""
_OWN_TASKS = ("prompts", "agent", "gym", "openenv", "reasoning_gym")


read_files_as_saved()
OmegaConf.register_new_resolver("packaged", lambda name: str(_PACKAGE / name), replace=True)


def key_of(override: str) -> str:
    return override.lstrip("+~").partition("=")[0]


def _brings_own_task(override: str) -> bool:
    key, options = key_of(override), override.partition("=")[2].split(",")
    is_built_in = all(
        name not in _OWN_TASKS and (CONFIG_DIR / "env" / f"{name}.yaml").is_file() for name in options
    )
    return key == "env._target_" or (key == "env" and not is_built_in)


def with_experiment(arguments: Sequence[str]) -> list[str]:
    """A user's own task must not inherit the demo's settings. Hydra lets no env file choose an experiment."""
    own = [place for place, argument in enumerate(arguments) if _brings_own_task(argument)]
    if not own or "experiment" in map(key_of, arguments):
        return list(arguments)
    return [*arguments[: own[0]], "experiment=own_task", *arguments[own[0] :]]


def _describe(section: str, problem: Mapping[str, Any]) -> str:
    key = ".".join(str(part) for part in (section, *problem["loc"]) if part != "")
    if problem["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        return f"{key} is not a known key"
    if problem["type"].startswith("missing"):
        return f"{key} is missing"
    message = problem["msg"].removeprefix("Value error, ")
    return (
        f"{key}={problem['input']!r}: {message}"
        if not isinstance(problem["input"], dict) and problem["loc"]
        else f"{key}: {message}"
    )


@contextmanager
def config_errors(section: str = "") -> Iterator[None]:
    """Turn the config libraries' exceptions into one message."""
    try:
        yield
    except pydantic.ValidationError as error:
        problems = "; ".join(_describe(section, problem) for problem in error.errors())
        raise CraftError(f"Bad configuration: {problems}.") from error
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise CraftError(f"Bad configuration: {error}") from error
    except RecursionError:
        raise CraftError("Bad configuration: a value is nested too deeply.") from None


def compose(
    overrides: Sequence[str], config_dir: Path | None = None, name: str = "config", with_hydra: bool = False
) -> DictConfig:
    """The config of a new run. `config_dir` holds the user's own config groups."""
    learn_overrides(overrides)
    search = [] if config_dir is None else [f"hydra.searchpath=['file://{config_dir.resolve()}']"]
    arguments = [*(with_experiment(overrides) if name == "config" else overrides), *search]
    callers, GlobalHydra.instance().hydra = (
        GlobalHydra.instance().hydra,
        None,
    )  # It may be a Hydra application.
    try:
        with config_errors(), hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
            return hydra.compose(name, arguments, return_hydra_config=with_hydra)
    finally:
        GlobalHydra.instance().hydra = callers


def compose_with_choices(overrides: Sequence[str], config_dir: Path | None) -> tuple[DictConfig, Choices]:
    config = compose(overrides, config_dir, with_hydra=True)
    with open_dict(config):
        return config, dict(config.pop("hydra").runtime.choices)


def read_settings(config: DictConfig) -> Settings:
    with config_errors():
        learn_secrets(config)
        return Settings.model_validate(OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def _import_from_working_folder() -> None:
    """`python train.py` finds a user's modules beside it; the installed command must too."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def build(section: str, node: Node, base: type[T]) -> T:
    """The object that `node` describes, its arguments checked against the constructor's annotations."""
    _import_from_working_folder()
    arguments = dict(node)
    target = arguments.pop("_target_", None)
    if GIVEN_AS_OBJECT in arguments:
        raise CraftError(
            f"This run's {section}, a {target}, was given from Python, and a checkpoint holds no code. "
            f"Choose one on the command line with {section}=NAME."
        )
    try:
        cls = hydra.utils.get_object(str(target))
    except ImportError as error:
        cause = error.__cause__ or error
        raise CraftError(f"Cannot import {section}._target_={target}: {cause}") from error
    if not (isinstance(cls, type) and issubclass(cls, base)):
        raise CraftError(f"{section}._target_={target} is not a subclass of {base.__name__}.")
    if inspect.isabstract(cls):
        raise CraftError(f"{target} must define {', '.join(sorted(cls.__abstractmethods__))}.")  # type: ignore[attr-defined]
    with config_errors(section):
        if hasattr(cls, "__pydantic_validator__"):  # It checks its own arguments.
            return cls(**arguments)
        if cls.__init__ is object.__init__:
            if arguments:
                raise CraftError(f"Bad configuration: {section}.{next(iter(arguments))} is not a known key.")
            return cls()
        rules = pydantic.ConfigDict(arbitrary_types_allowed=True, allow_inf_nan=False)
        instance = cls.__new__(cls)
        pydantic.validate_call(config=rules)(cls.__init__)(instance, **arguments)
        return instance


def instantiate_all(section: str, nodes: dict[str, Node | None], base: type[T]) -> dict[str, T]:
    """Callbacks, loggers or metrics, by Hydra's own rules. A null entry is switched off."""
    _import_from_working_folder()
    built, library = {}, "torchmetrics" if section == "metrics" else "Lightning"
    for name, node in nodes.items():
        if node is None:
            continue
        try:
            instance = hydra.utils.instantiate(node, _convert_="all")
        except HydraException as error:
            with config_errors(f"{section}.{name}"):
                if isinstance(error.__cause__, pydantic.ValidationError):
                    raise error.__cause__ from None
            raise CraftError(f"Cannot build {section}.{name}: {error.__cause__ or error}") from error
        if not isinstance(instance, base):
            raise CraftError(f"{section}.{name} needs a _target_ that is a {library} {base.__name__}.")
        built[name] = instance
    return built


def flatten(node: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in node.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def take(overrides: list[str], key: str) -> str | None:
    """Removes `key=VALUE` from the overrides, and returns the last VALUE as it was typed."""
    value = None
    for override in list(overrides):
        name, equals, text = override.partition("=")
        if equals and name.lstrip("+") == key:
            overrides.remove(override)
            quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
            value = text[1:-1] if quoted else None if text in ("", "null") else text
    return value
