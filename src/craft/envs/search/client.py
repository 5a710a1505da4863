"""A client for the `/retrieve` servers of Search-R1 and of SDAR."""

import json
import time
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit

import requests
import urllib3
from requests.adapters import HTTPAdapter

from craft.envs.outages import FatalFault
from craft.errors import CraftError

_FIRST_PAUSE = 1.0  # Seconds. Doubles with each retry.
_LONGEST_PAUSE = 30.0
_MAX_REPLY_BYTES = 16 << 20


class _Failure(Exception):
    """One request came to nothing."""


class _Rejected(_Failure):
    """The server refuses this form of request, so asking again is of no use."""


def endpoint(url: str) -> str:
    """The address to post to. A bare host gets the usual route."""
    try:
        parts = urlsplit(url.strip())
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable:
        raise CraftError("env.server.url must be an address such as http://127.0.0.1:8000/retrieve.")
    return (parts if parts.path.strip("/") else parts._replace(path="/retrieve")).geturl()


class RetrievalClient:
    """Safe to call from many threads. It returns what the server found or raises, and never guesses."""

    def __init__(self, url: str, top_k: int, timeout: float, retries: int, connections: int) -> None:
        self._url, self._top_k, self._timeout, self._retries = endpoint(url), top_k, timeout, retries
        self._session = requests.Session()
        self._session.trust_env = False  # A proxy for the internet must not get a cluster's own traffic.
        self._session.mount(f"{urlsplit(self._url).scheme}://", HTTPAdapter(pool_maxsize=max(1, connections)))
        self._batched = True
        self._known_query: str | None = None
        self._outage: str | None = None

    def probe(self, queries: Sequence[str]) -> None:
        """Learn the server's dialect, and a query for which it finds something."""
        try:
            try:
                self._ask(queries[0])
            except _Rejected:
                self._batched = False
            self._known_query = next((query for query in queries if self._ask(query)), None)
            if self._known_query is None:
                raise _Failure(f"it found nothing for {len(queries)} of the questions; is its index empty?")
        except _Failure as failure:
            raise self._unavailable(failure) from failure

    def search(self, query: str) -> list[str]:
        try:
            passages = self._ask_unless_rejected(query)
            # No hits may be true of the query, or the server may have lost its index.
            if not passages and self._known_query and not self._ask(self._known_query):
                raise _Failure("it no longer finds what it found at the start; is its index empty?")
        except _Failure as failure:
            raise self._unavailable(failure) from failure
        return passages

    def _ask_unless_rejected(self, query: str) -> list[str]:
        """A server that turns down this query, and answers a known one, is not down."""
        try:
            return self._ask(query)
        except _Rejected:
            if self._known_query is None:
                raise
            self._ask(self._known_query)
            return []

    def _unavailable(self, failure: _Failure) -> FatalFault:
        parts = urlsplit(self._url)
        shown = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"  # No password or key.
        self._outage = self._outage or (
            f"The retriever at {shown} is unavailable: {failure}\n"
            "Check the server, and env.server.url, env.server.timeout and env.server.retries."
        )
        return FatalFault(self._outage)

    def _ask(self, query: str) -> list[str]:
        attempt = 0
        while not self._outage:  # Once one episode has given up, the others do not wait their turn to.
            try:
                return _passages(self._post(query))[: self._top_k]
            except _Failure as failure:
                if isinstance(failure, _Rejected) or attempt == self._retries:
                    raise
            time.sleep(min(_FIRST_PAUSE * 2**attempt, _LONGEST_PAUSE))
            attempt += 1
        raise FatalFault(self._outage)

    def _post(self, query: str) -> bytes:
        request: dict[str, Any] = {"queries": [query]} if self._batched else {"query": query}
        request.update(topk=self._top_k, return_scores=True)  # Search-R1's server fails without scores.
        deadline, body = time.monotonic() + self._timeout, bytearray()
        try:
            with self._session.post(
                self._url, json=request, timeout=self._timeout, stream=True, allow_redirects=False
            ) as response:
                while chunk := response.raw.read1(1 << 16, decode_content=True):
                    body += chunk
                    if time.monotonic() > deadline:
                        raise requests.Timeout
                    if len(body) > _MAX_REPLY_BYTES:
                        raise _Failure(f"its reply is over {_MAX_REPLY_BYTES >> 20} MB.")
        except (requests.Timeout, urllib3.exceptions.TimeoutError) as error:
            raise _Failure(f"no whole reply in {self._timeout:g} s.") from error
        except requests.exceptions.SSLError as error:
            raise _Failure("the secure connection failed.") from error
        except (requests.RequestException, urllib3.exceptions.HTTPError) as error:
            raise _Failure("the connection failed or broke.") from error
        status = response.status_code
        if status != 200:
            passing = status >= 500 or status in (408, 429)
            raise (_Failure if passing else _Rejected)(f"it answered {status} {_excerpt(body)}.")
        return bytes(body)


def _passages(body: bytes) -> list[str]:
    try:
        (hits,) = json.loads(body)["result"]
        if isinstance(hits, list):
            return [_contents(hit.get("document", hit)) for hit in hits]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        pass
    raise _Failure(f'its reply is {_excerpt(body)}, not {{"result": [[passages]]}}.')


def _contents(document: dict[str, Any]) -> str:
    text = document.get("contents") or document["text"]
    title = None if document.get("contents") else document.get("title")
    if not text.strip():
        raise ValueError("a blank passage")
    return f'"{title}"\n{text.strip()}' if title else text.strip()


def _excerpt(body: bytes | bytearray) -> str:
    return repr(body[:120].decode(errors="replace"))
