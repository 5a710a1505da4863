"""What reaches the terminal: our messages, and not the libraries' advice."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from craft.cluster.faults import explain


@contextmanager
def one_message() -> Iterator[None]:
    """Ends the process on a fault that the user can act on. Bugs keep their traceback."""
    try:
        yield
    except Exception as error:
        if os.environ.get("CRAFT_DEBUG") or not (message := explain(error)):
            raise
        sys.exit(message)
    except KeyboardInterrupt:
        sys.exit(130)


class _CurrentStderr(logging.Handler):
    """Looks `sys.stderr` up each time, as the progress bar swaps it to print above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr)


def is_first_rank() -> bool:
    """From the launcher's variables, as it is asked before the ranks have met."""
    names = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    return all(os.environ.get(name, "0") == "0" for name in names)


def quiet_libraries() -> None:
    """Call it before the libraries are imported. `CRAFT_DEBUG=1` shows everything."""
    debug = bool(os.environ.get("CRAFT_DEBUG"))
    ours = logging.getLogger("craft")
    ours.handlers, ours.propagate = [_CurrentStderr()], False
    ours.setLevel(logging.DEBUG if debug else logging.INFO if is_first_rank() else logging.ERROR)
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    os.environ.setdefault("RAYON_NUM_THREADS", "4")  # Prompts are encoded in batches; ranks share the cores.
    if debug:
        return
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
    warnings.filterwarnings("ignore", module=r"(lightning|torch|transformers|peft|vllm)\b")
    for name in (
        "lightning.pytorch.utilities.rank_zero",
        "lightning.fabric.utilities.distributed",
        "lightning.pytorch.accelerators.cuda",
        "lightning_utilities.core.rank_zero",
        "torch.utils._pytree",
    ):
        logging.getLogger(name).addFilter(lambda record: record.levelno >= logging.ERROR)
