"""Tells an outage from a fault that a reply caused, and waits for an outage to pass."""

import errno
import logging
import re
import time
from collections.abc import Callable
from typing import TypeVar

from craft.envs.alarms import raised_by_alarm
from craft.errors import EnvironmentUnavailable

log = logging.getLogger(__name__)

T = TypeVar("T")

FIRST_PAUSE = 1.0
"""In seconds. It doubles with each retry."""
_LONGEST_PAUSE = 60.0
# By name, so that no client library need be imported.
_NETWORK_ERRORS = {
    *("ConnectionError", "TimeoutError", "gaierror", "URLError", "IncompleteRead"),  # Python's
    *("Timeout", "ChunkedEncodingError", "MaxRetryError", "ProtocolError"),  # requests' and urllib3's
    *("TimeoutException", "NetworkError", "ProxyError"),  # httpx's
    *("ClientConnectionError", "ConnectionClosed", "APIConnectionError", "RateLimitError"),
}
_NO_ROUTE = {errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTDOWN, errno.EHOSTUNREACH}
WRONG_THREAD = re.compile(
    "(signal|set_wakeup_fd) only works in main thread"
    "|SQLite objects created in a thread|There is no current event loop in thread"
)
"""How an error's text begins where code was called on a thread that it cannot use. No reply is to blame."""


class FatalFault(EnvironmentUnavailable):
    """No reply is to blame, and no retry will help. The run saves and stops."""


def is_outage(error: BaseException | None) -> bool:
    """Whether a service failed to answer, also where a library has wrapped that error in its own."""
    seen: list[BaseException] = []
    while error is not None and error not in seen:
        seen.append(error)
        if isinstance(error, EnvironmentUnavailable):
            return True
        if isinstance(error, BaseExceptionGroup):
            return any(map(is_outage, error.exceptions))
        if status := _http_status(error):
            return status >= 500 or status in (408, 429)
        if _NETWORK_ERRORS.intersection(kind.__name__ for kind in type(error).__mro__):
            return not raised_by_alarm(error)  # A checker's own limit says that the reply took too long.
        if isinstance(error, OSError) and error.errno in _NO_ROUTE:
            return True
        error = error.__cause__ if error.__suppress_context__ else error.__context__
    return False


def _http_status(error: BaseException) -> int | None:
    holders = (error, getattr(error, "response", None))
    found = (getattr(holder, name, None) for holder in holders for name in ("status_code", "status"))
    return next((status for status in found if isinstance(status, int) and 400 <= status < 600), None)


def patiently(
    call: Callable[[], T], retries: int, who: str, is_down: Callable[[BaseException], bool] = is_outage
) -> T:
    """Calls again after each outage, and raises FatalFault if that lasts. Other errors pass."""
    tries = 0
    while True:
        try:
            return call()
        except Exception as error:
            if isinstance(error, FatalFault) or not is_down(error):
                raise
            cause = f"{type(error).__name__}: {error}"
            if tries == retries:
                raise FatalFault(
                    f"{who} met an outage that outlasted {retries} retries (rollout.retries). {cause}"
                ) from error
            log.debug("%s met an outage, and tries again. %s", who, cause)
        time.sleep(min(FIRST_PAUSE * 2**tries, _LONGEST_PAUSE))
        tries += 1
