"""One episode's calls, between the server's thread and the episode's."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, field

from craft.envs.agent.requests import ApiError, ChatRequest
from craft.envs.agent.responses import Served


def unknown_key() -> ApiError:
    message = "Incorrect API key. Use the one that the agent was given, which ends with its episode."
    return ApiError(401, message, code="invalid_api_key")


@dataclass(eq=False)
class Exchange:
    """A call and its outcome. A client's retries share one."""

    request: ChatRequest
    place: int
    """How many calls had been taken when it came."""
    outcome: Future[Served | ApiError] = field(default_factory=Future)
    listeners: int = 0
    heard: bool = False


class Session:
    def __init__(self, say_once: Callable[[str, str], None]) -> None:
        self._say_once = say_once
        self._changed = threading.Condition()
        self._exchanges: list[Exchange] = []
        self._waiting: list[Exchange] = []
        self._taken = 0
        self.over = False
        self.last_error = ""

    # The server's side.

    @contextmanager
    def listening(self, request: ChatRequest, is_retry: bool) -> Iterator[Exchange]:
        """While a connection waits. Equal calls are separate turns, unless one repeats a lost one."""
        for name, value in request.overruled.items():
            ours = "rollout.temperature and evaluation.temperature hold" if name != "seed" else "seed holds"
            self._say_once(name, f"The agent asks for {name}={value!r:.20}. The run's own {ours}.")
        with self._changed:
            if self.over:
                raise unknown_key()
            same = [other for other in self._exchanges if other.request.digest == request.digest]
            lost = [other for other in same if not other.heard and not other.listeners]
            if lost or (is_retry and same):
                exchange = (lost or same)[-1]
            else:
                exchange = Exchange(request, self._taken)
                self._exchanges.append(exchange)
                self._waiting.append(exchange)
            exchange.listeners += 1
            self._changed.notify_all()
        try:
            yield exchange
        finally:
            with self._changed:
                exchange.listeners -= 1
                self._changed.notify_all()

    def mark_heard(self, exchange: Exchange) -> None:
        with self._changed:
            exchange.heard |= not self.over

    def note_error(self, error: ApiError) -> None:
        """An agent may swallow it, and go on as if the model had failed."""
        if error.status != 401:
            self.last_error = str(error)
            topic = f"{error.status} {error.code} {(error.param or '').partition('.')[0]}"
            self._say_once(topic, f"A call of the agent's got a {error.status}: {error}")

    # The episode's side.

    def wait(self, answered: Exchange | None, seconds: float) -> bool:
        """For a call or the agent's end. From then on, `answered` is heard or never will be."""

        def moved_on() -> bool:
            being_sent = answered and answered.listeners and not answered.heard
            return self.over or (not being_sent and any(other.listeners for other in self._waiting))

        with self._changed:
            in_time = self._changed.wait_for(moved_on, seconds)
            if answered in self._exchanges and not answered.heard:
                self._exchanges.remove(answered)
            return in_time

    def take(self) -> Exchange:
        """Calls that came together are taken by their content, as their order of arrival is chance."""
        with self._changed:
            exchange = min(self._waiting, key=lambda e: (not e.listeners, e.place, e.request.digest))
            self._waiting.remove(exchange)
            self._taken += 1
            return exchange

    def answer(self, exchange: Exchange, outcome: Served | ApiError) -> None:
        with self._changed:
            if isinstance(outcome, ApiError):
                self._exchanges.remove(exchange)
            if not exchange.outcome.done():
                exchange.outcome.set_result(outcome)

    def end(self) -> None:
        with self._changed:
            self.over = True
            for exchange in self._exchanges:
                if not exchange.outcome.done():
                    exchange.outcome.set_result(unknown_key())
            self._changed.notify_all()
