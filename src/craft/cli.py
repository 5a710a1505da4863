"""The `craft` command. It imports a command only to run it, so `--help` is instant."""

import argparse
import importlib
import sys
from collections.abc import Sequence

from craft.commands.console import one_message, quiet_libraries

_COMMANDS = {
    "train": "train a model; with no overrides, the demo",
    "eval": "score a checkpoint or a Hugging Face model on a split",
    "hints": "find out whether a hint helps the model, and where it should stand",
    "audit": "replay episodes, to measure how well the credit predicts a token's worth",
    "export": "write a checkpoint as a Hugging Face model folder",
    "report": "write a run's curves and rollouts as one HTML file",
    "compare": "tabulate and plot several runs",
    "prepare": "fetch and index an environment's data",
    "play": "play a task in the terminal, and see the prompts",
    "check": "check a configuration and estimate its memory, without loading weights",
}


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    parser = argparse.ArgumentParser(
        "craft",
        description="Train language-model agents with reinforcement learning.",
        epilog="`craft COMMAND --help` describes a command, and `craft train --help` every config key.",
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        commands.add_parser(name, help=summary, add_help=False)
    command = parser.parse_args(arguments[:1]).command
    quiet_libraries()
    with one_message():
        importlib.import_module(f"craft.commands.{command}").main(arguments[1:])
