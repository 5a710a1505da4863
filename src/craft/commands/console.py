"""What reaches the terminal: our messages, and not the libraries' advice."""

import logging
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO, cast

from craft.cluster.faults import explain
from craft.errors import RunStopped
from craft.files.secrets import conceal, learn_environment
from craft.runs.leaving import guarded_exit

_SECONDS_FOR_THREADS = 10


class _Concealing:
    """Stands in for a stream, and keeps secrets out of whatever is printed to it."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        self._stream.write(conceal(text) if isinstance(text, str) else text)
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def _concealed_output() -> Iterator[None]:
    learn_environment()
    out, err = (cast(TextIO, _Concealing(stream)) for stream in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(err):
        yield


def _leave_hung_threads_behind() -> None:
    """At its exit, Python would wait for ever for the threads of a reward that hangs."""
    exiting = threading.Event()

    def end_process() -> None:
        exiting.wait()
        time.sleep(_SECONDS_FOR_THREADS)
        if any(
            not thread.daemon for thread in threading.enumerate() if thread is not threading.main_thread()
        ):
            os._exit(1)

    threading.Thread(target=end_process, daemon=True).start()
    threading._register_atexit(exiting.set)  # type: ignore[attr-defined]  # `atexit` comes after the waiting.


@contextmanager
def one_message() -> Iterator[None]:
    """Ends the process on a fault that the user can act on. Bugs keep their traceback."""
    try:
        with _concealed_output(), guarded_exit():
            yield
    except Exception as error:
        if os.environ.get("CRAFT_DEBUG") or not (message := explain(error)):
            raise
        if isinstance(error, RunStopped):
            _leave_hung_threads_behind()
        sys.exit(conceal(message))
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
