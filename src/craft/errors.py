"""Faults that a user can act on."""


class CraftError(Exception):
    """Shown as one message, without a traceback. The message names the cause and the fix."""


class EnvironmentUnavailable(CraftError):
    """Something that every episode needs is down. The run saves a checkpoint and stops."""


class RunStopped(CraftError):
    """Raised on all ranks together, with the weights of a whole step: a checkpoint is safe to take."""
