"""What leaves craft as an exception holds no secret, and never looks like success."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from craft.errors import CraftError
from craft.files.secrets import conceal, conceal_error

_MAY_EXIT = ("craft", "argparse", "hydra", "contextlib", "wandb")
"""These end a command on purpose, as after `--help`. wandb wraps `sys.exit`."""


def _foreign_places(error: BaseException) -> list[str]:
    return [
        f"{frame.f_code.co_filename}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _MAY_EXIT
    ]


def is_stray_exit(error: BaseException) -> bool:
    """Whether it comes from code that is not the command's own. Lightning exits after Ctrl-C."""
    if not isinstance(error, SystemExit) or isinstance(error.__context__, KeyboardInterrupt):
        return False
    return bool(_foreign_places(error))


def describe_exit(error: BaseException) -> str:
    said = f"sys.exit({error}) was called before the work was done ({_foreign_places(error)[-1]})."
    return conceal("\n".join([said, *getattr(error, "__notes__", ())]))


@contextmanager
def guarded_exit() -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        is_clean = conceal_error(error)
        if is_stray_exit(error):
            raise CraftError(describe_exit(error)) from error
        if is_clean or not isinstance(error, Exception):
            raise
        # Some errors make their text anew each time.
        if isinstance(error, CraftError):
            raise error from None
        raise RuntimeError(conceal("".join(traceback.format_exception(error)))) from None
