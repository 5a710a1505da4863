"""What the commands that take Hydra overrides have in common."""

import argparse
from pathlib import Path


def _folder(text: str) -> Path:
    if not (folder := Path(text).expanduser()).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a folder")
    return folder


def override_parser(command: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        f"craft {command}", description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="overrides, as for craft train")
    parser.add_argument(
        "--config-dir", type=_folder, metavar="DIR", help="a folder with your own experiment/, env/, ..."
    )
    return parser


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


def printable(text: str) -> str:
    """Text from data must not steer the terminal."""
    return "".join(char if char.isprintable() or char in "\n\t" else repr(char)[1:-1] for char in text)
