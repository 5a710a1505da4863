"""Hydra reads only plain UTF-8, with `# @package` first, and has no public way to replace its file reader."""

import io
import re
from copy import deepcopy
from functools import lru_cache
from pathlib import Path

import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.errors import ConfigCompositionException
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from craft.errors import CraftError
from craft.files.yaml_text import read_yaml_text, yaml_fault

_PACKAGE = re.compile(r"\s*#+\s*@package\b:?\s*([^\s#]*)", re.IGNORECASE)


class FileConfigSource(file_config_source.FileConfigSource):
    """Has its base's name, as the registry accepts no other for the scheme."""

    def load_config(self, config_path: str) -> ConfigResult:
        if not self.is_config(config_path):
            return super().load_config(config_path)
        path = Path(self.path, self._normalize_file_name(config_path))
        # Of this kind of exception, `hydra.main` prints the message and no traceback.
        try:
            text = read_yaml_text(path)
            header, config = {"package": _package(text, path)}, deepcopy(_parsed(text))
        except CraftError as error:
            raise ConfigCompositionException(str(error)) from None
        except RecursionError:
            raise ConfigCompositionException(f"{path}: an interpolation is nested too deeply.") from None
        except (yaml.YAMLError, OmegaConfBaseException, OSError, ValueError, LookupError, TypeError) as error:
            raise ConfigCompositionException(yaml_fault(path, error)) from None
        return ConfigResult(self.provider, f"{self.scheme()}://{self.path}", config, header)


@lru_cache(maxsize=256)
def _parsed(text: str) -> DictConfig | ListConfig:
    """Hydra reads the same files for every composition, and copying is several times faster than parsing."""
    return OmegaConf.load(io.StringIO(text))


def _package(text: str, path: Path) -> str | None:
    """Anywhere in the file. Once the keys have begun, an indented line may belong to a text."""
    found, begun = set(), False
    for line in text.split("\n"):
        if (match := _PACKAGE.match(line.removeprefix("---"))) and not (begun and line[0].isspace()):
            found.add(match[1])
        begun = begun or not re.match(r"\s*(#|$)|---|%", line)
    if len(found) > 1 or "" in found:
        raise CraftError(f"{path} must name one package, as in `# @package _global_`.")
    return found.pop() if found else None


def read_files_as_saved() -> None:
    SourcesRegistry.instance().types[FileConfigSource.scheme()] = FileConfigSource
