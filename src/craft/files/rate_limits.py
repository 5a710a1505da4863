"""Waiting for a server that answers "too many requests" or "unavailable"."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from urllib3.exceptions import InvalidHeader
from urllib3.util import Retry

log = logging.getLogger(__name__)

BUSY = (429, 503)
_MOST_RETRIES = 8
_MOST_SECONDS = 600  # In all, for one request. The hub counts its limits over five minutes.
_SHORTEST_PAUSE = 1.0  # A date in the past, by our clock, must not use up the retries at once.


def retry_after(headers: Mapping[str, str]) -> float | None:
    """The seconds that the server asks for, as a number or as a date."""
    with suppress(KeyError, InvalidHeader):
        return Retry().parse_retry_after(headers["Retry-After"])
    return None


def send_patiently(
    send: Callable[[], Any],
    asked_pause: Callable[[Mapping[str, str]], float | None] = retry_after,
    own_pauses: Sequence[float] = (),
) -> Any:
    """The first response that is not `BUSY`, or the last. `own_pauses` serve where the server names none."""
    response, waited, pauses = send(), 0.0, iter(own_pauses)
    for _ in range(_MOST_RETRIES):
        if response.status_code not in BUSY:
            break
        asked = asked_pause(response.headers)
        pause = next(pauses, None) if asked is None else max(asked, _SHORTEST_PAUSE)
        if pause is None or waited + pause > _MOST_SECONDS:
            break
        response.close()
        log.warning("The server answered %d, so it is asked again in %.0f s.", response.status_code, pause)
        time.sleep(pause)
        response, waited = send(), waited + pause
    return response
