"""Downloads that resume where they stopped, and are whole or absent."""

import re
import time
from pathlib import Path

import requests
from rich.console import Console
from rich.progress import DownloadColumn, Progress, TransferSpeedColumn

from craft.errors import CraftError
from craft.files.rate_limits import BUSY, retry_after, send_patiently

_TIMEOUT = (10.0, 60.0)  # Seconds to connect, and between bytes.
_PAUSES = (1.0, 4.0)  # Seconds before each retry. An attempt that gets further starts the count again.


class _Retry(Exception):
    """The server's answer was of no use, and the next may be."""


def download(url: str, destination: Path) -> None:
    """Fetch `url` unless `destination` exists. Callers that run on several ranks hold a lock."""
    if destination.is_file():
        return
    partial = destination.with_name(f"{destination.name}.partial")
    try:
        destination.parent.mkdir(parents=True, exist_ok=True)
        partial.touch()
        _fetch_with_retries(url, partial)
        partial.replace(destination)
        _version_file(partial).unlink(missing_ok=True)
    except (requests.RequestException, _Retry) as error:
        raise CraftError(
            f"Cannot download {url}: {_cause(error)}. Run again to resume, "
            f"or fetch it on another machine and save it as {destination}"
        ) from error
    except OSError as error:
        raise CraftError(f"Cannot write {destination}: {error.strerror or error}") from error


def _version_file(partial: Path) -> Path:
    """Holds the server's name for the version of the file that `partial` is the start of."""
    return partial.with_name(f"{partial.name}.version")


def _cause(error: Exception) -> str:
    if isinstance(error, requests.HTTPError) and error.response is not None:
        pause = retry_after(error.response.headers)
        asked = f", and asks for a pause of {pause:.0f} s" if pause else ""
        return f"the server answered {error.response.status_code}{asked}"
    if isinstance(error, requests.exceptions.SSLError):
        return f"the secure connection failed ({error})"
    if isinstance(error, requests.ConnectionError | requests.Timeout):
        return "the server cannot be reached, or stopped answering"
    if isinstance(error, requests.exceptions.ChunkedEncodingError):
        return "the connection broke"
    return str(error)


def _fetch_with_retries(url: str, partial: Path) -> None:
    columns = (*Progress.get_default_columns(), DownloadColumn(), TransferSpeedColumn())
    pauses, furthest = list(_PAUSES), partial.stat().st_size
    with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
        progress.add_task(f"Downloading {partial.stem}", total=None)
        while True:
            try:
                return _fetch(url, partial, progress)
            except (requests.RequestException, _Retry) as error:
                if partial.stat().st_size > furthest:
                    pauses, furthest = list(_PAUSES), partial.stat().st_size
                if isinstance(error, requests.HTTPError) or not pauses:
                    raise
                time.sleep(pauses.pop(0))


def _fetch(url: str, partial: Path, progress: Progress) -> None:
    have, version = partial.stat().st_size, _version_file(partial)
    headers = {"Accept-Encoding": "identity"}  # Ranges and lengths must count the file's own bytes.
    if have:
        headers["Range"] = f"bytes={have}-"
        if version.is_file() and (known := version.read_text()):
            headers["If-Range"] = known
    with send_patiently(
        lambda: requests.get(url, headers=headers, stream=True, timeout=_TIMEOUT)
    ) as response:
        status, span = response.status_code, response.headers.get("Content-Range", "")
        if status == 416 and span == f"bytes */{have}":
            return
        if status in BUSY and retry_after(response.headers) is not None:
            response.raise_for_status()  # Its pauses have been kept for as long as they may be.
        if status == 429 or status >= 500:
            raise _Retry(f"the server answered {status}")
        rest = re.fullmatch(rf"bytes {have}-\d+/(\d+)", span)
        if status == 416 or (status == 206 and not rest):
            partial.write_bytes(b"")
            raise _Retry("the server would not resume")
        response.raise_for_status()
        if response.headers.get("Content-Type", "").startswith("text/html"):
            raise _Retry("the server sent a web page instead of the file")
        if rest:
            total = int(rest[1])
        else:
            have, total = 0, int(response.headers.get("Content-Length", 0))
        with partial.open("ab" if have else "wb") as stream:
            tag = response.headers.get("ETag", "")
            version.write_text("" if tag.startswith("W/") else tag)
            for chunk in response.iter_content(1 << 16):
                have += stream.write(chunk)
                progress.update(progress.task_ids[0], completed=have, total=total or None)
        if have < total:
            raise _Retry("the connection broke")
