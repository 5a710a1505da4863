"""Faults that a user can act on."""


class CraftError(Exception):
    """Shown as one message, without a traceback. The message names the cause and the fix."""


class EnvironmentUnavailable(CraftError):
    """Something that every episode needs is down. The run saves a checkpoint and stops."""


class RunStopped(CraftError):
    """Raised on all ranks together, with the weights of a whole step: a checkpoint is safe to take."""


def printable(text: str) -> str:
    """Text from data must not steer the terminal."""
    return "".join(char if char.isprintable() or char in "\n\t" else repr(char)[1:-1] for char in text)
