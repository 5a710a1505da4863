"""Check a training configuration and estimate its memory. Only --rehearse loads or downloads weights.

craft check experiment=alfworld_qwen3b
craft check experiment=alfworld_qwen3b --rehearse
craft check experiment=alfworld_qwen8b --gpu-memory 24 trainer.devices=8 trainer.num_nodes=8 --no-data
"""

import argparse
import math
from collections.abc import Iterable

from craft.commands.arguments import override_parser
from craft.commands.console import is_first_rank
from craft.errors import CraftError, printable


def _size(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text} is not a positive number of GiB, such as 24")


def _show(reports: Iterable[tuple[str, str, str]]) -> None:
    failed = []
    for topic, status, text in reports:
        text = printable(text).replace("\n", "\n" + " " * 17)
        print(f"{status:<6}{topic:<11}{text}", flush=True)
        failed += [topic] if status == "FAIL" else []
    if failed:
        raise CraftError(f"Failed: {', '.join(dict.fromkeys(failed))}.")


def main(arguments: list[str]) -> None:
    parser = override_parser("check", __doc__)
    parser.add_argument(
        "--gpu-memory", type=_size, metavar="GIB", help="plan for another machine, with GPUs of this size"
    )
    parser.add_argument(
        "--ram", type=_size, metavar="GIB", help="with --gpu-memory, the RAM of each of that machine's nodes"
    )
    parser.add_argument(
        "--no-data", action="store_true", help="neither fetch nor check the environment's data"
    )
    parser.add_argument(
        "--rehearse", action="store_true", help="then run the job once at its worst, and leave no run behind"
    )
    options = parser.parse_intermixed_args(arguments)
    if options.ram and not options.gpu_memory:
        parser.error("--ram describes another machine, so it needs --gpu-memory too")
    if options.rehearse and (options.gpu_memory or options.no_data):
        parser.error("--rehearse runs the real job here, so it takes neither --gpu-memory nor --no-data")

    from craft.config import read_settings
    from craft.runs.composing import compose_run

    config, _ = compose_run(options.overrides, options.config_dir)
    read_settings(config)  # A bad value is named before the seconds that the imports take.

    from craft.commands.checking.checks import Checks

    # A rehearsal's other ranks are started with this same command.
    if speaks := is_first_rank() or not options.rehearse:
        _show(Checks(config, options.gpu_memory, options.ram, not options.no_data, options.rehearse).run())
    if options.rehearse:
        from craft.commands.checking.rehearsal import rehearse

        _show(report for report in rehearse(config) if speaks)
    if speaks:
        print("No check failed.")
