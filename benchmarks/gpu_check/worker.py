"""Runs one stage. It imports the libraries while the stage before it still runs, and then reads its order."""

import gc
import importlib
import json
import os
import sys
import time
from pathlib import Path

from craft.commands.console import quiet_libraries
from gpu_check.job import Job


def main(order: Path) -> None:
    supervisor = os.getppid()
    quiet_libraries()
    gc.disable()  # The imports make no garbage.
    for name in ("craft.training", "peft"):
        importlib.import_module(name)
    gc.enable()
    while not order.is_file():
        if os.getppid() != supervisor:
            return
        time.sleep(0.05)
    given = json.loads(order.read_text())
    module, function = given.pop("stage").rsplit(".", 1)
    job = Job(**given | {"scratch": order.parent})
    getattr(importlib.import_module(module, "gpu_check"), function)(job)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
