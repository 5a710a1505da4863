"""Check a training configuration and estimate its memory. No weights are loaded or downloaded.

craft check experiment=alfworld_qwen3b
craft check experiment=alfworld_qwen8b --gpu-memory 24 trainer.devices=8 trainer.num_nodes=8 --no-data
"""

import argparse
import math

from craft.commands.arguments import override_parser
from craft.errors import CraftError, printable


def _size(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text} is not a positive number of GiB, such as 24")


def main(arguments: list[str]) -> None:
    parser = override_parser("check", __doc__)
    parser.add_argument(
        "--gpu-memory", type=_size, metavar="GIB", help="plan for another machine, with GPUs of this size"
    )
    parser.add_argument(
        "--no-data", action="store_true", help="neither fetch nor check the environment's data"
    )
    options = parser.parse_intermixed_args(arguments)

    from craft.config import compose, read_settings

    config = compose(options.overrides, options.config_dir)
    read_settings(config)  # A bad value is named before the seconds that the imports take.

    from craft.planning.checks import Checks

    failed = []
    for topic, status, text in Checks(config, options.gpu_memory, not options.no_data).run():
        text = printable(text).replace("\n", "\n" + " " * 17)
        print(f"{status:<6}{topic:<11}{text}", flush=True)
        failed += [topic] if status == "FAIL" else []
    if failed:
        raise CraftError(f"Failed: {', '.join(dict.fromkeys(failed))}.")
    print("No check failed.")
