"""Errors that a user can act on."""

from asyncio import CancelledError

USERS_FAULTS = (Exception, SystemExit, CancelledError)
"""All that a user's code may raise without meaning to end the run. The last two are no `Exception`."""


class CraftError(Exception):
    """An error that the user can put right, such as a bad key or a missing file.

    The message names the cause and the cure. The `craft` command prints it without a traceback, unless
    `CRAFT_DEBUG=1` is set. From Python, catch this class to catch all of craft's own errors.
    """


class EnvironmentUnavailable(CraftError):
    """Raise this from an environment when something that every episode needs is down, such as a server.

    craft tries again with the same replies, and then saves a checkpoint and stops. Connection errors,
    timeouts and the HTTP statuses 429 and 5xx count as the same. Any other exception fails its own episode.
    """


class RunStopped(CraftError):
    """A run had to stop early, for example after a signal or because its environment is down.

    craft raises it on all ranks together, while the weights are those of a whole step. The `Checkpoints`
    callback saves that step, so the run can be resumed.
    """


def printable(text: str) -> str:
    """Returns the text with its control characters escaped, so that it is safe to print to a terminal.

    Line breaks and tabs stay as they are.
    """
    return "".join(char if char.isprintable() or char in "\n\t" else repr(char)[1:-1] for char in text)
