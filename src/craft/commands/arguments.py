"""What the commands that take Hydra overrides have in common."""

import argparse
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from craft.commands.help import describe, own_default, own_keys
from craft.config.composing import take
from craft.errors import CraftError
from craft.files.secrets import concealed
from craft.files.text import write_text

_MOST = 100_000


def _folder(text: str) -> Path:
    if not (folder := Path(text).expanduser()).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a folder")
    return folder


def override_parser(command: str, description: str | None) -> argparse.ArgumentParser:
    keys = own_keys(command)
    parser = argparse.ArgumentParser(
        f"craft {command}",
        description=description,
        epilog="\n".join(["keys of this command, with their defaults:", *describe(keys)]) if keys else None,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "overrides",
        nargs="*",
        metavar="KEY=VALUE",
        help="any group or key of the config; `craft train --help` lists them with their meanings",
    )
    add_config_dir(parser)
    return parser


def add_config_dir(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config-dir",
        type=_folder,
        metavar="DIR",
        help="a folder of your own config files, in subfolders such as experiment/ and env/",
    )


def check_destination(out: Path, mark: str) -> None:
    """Before the work, which may take an hour. Only a file that has `mark` near its start is replaced."""
    try:
        if out.exists():
            with out.open("rb") as stream:
                if mark.encode() not in stream.read(512):
                    raise CraftError(
                        f"out={out} exists and is not an earlier result, so it is left alone. "
                        "Name another file."
                    )
        folder = next(folder for folder in out.absolute().parents if folder.exists())
    except OSError as error:
        raise CraftError(f"Cannot write out={out}: {error.strerror}") from error
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise CraftError(f"Cannot write out={out}: {folder} is not a writable folder.")


def take_count(overrides: list[str], command: str, key: str) -> int:
    text = take(overrides, key) or own_default(command, key)
    if not (text.isascii() and text.isdecimal() and len(text) < 10 and 2 <= int(text) <= _MOST):
        raise CraftError(f"{key}={text} must be a whole number from 2 to {_MOST:,}.")
    return int(text)


@dataclass(frozen=True)
class ResultFile:
    """The JSON that `out=FILE` asks for."""

    path: Path
    format: str

    @classmethod
    def take(cls, overrides: list[str], format: str) -> "ResultFile | None":
        if (name := take(overrides, "out")) is None:
            return None
        check_destination(path := Path(name).expanduser(), f'"format": "{format}"')
        return cls(path, format)

    def write(self, result: dict[str, Any]) -> None:
        write_text(
            self.path, json.dumps({"format": self.format, "version": 1} | concealed(result), indent=1) + "\n"
        )
        print(f"Wrote {self.path}")
