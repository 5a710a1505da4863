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
