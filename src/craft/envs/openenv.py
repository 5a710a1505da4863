"""An OpenEnv server, through its WebSocket protocol. Each episode has a session of its own."""

import ipaddress
import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

import requests
from pydantic import PositiveFloat, PositiveInt

from craft.envs.base import Action, Observation, Play
from craft.envs.openenv_actions import ActionFormat
from craft.envs.reply import without_reasoning
from craft.envs.seeded import FIRST_SEED, Seeded
from craft.episode import Task
from craft.errors import CraftError, EnvironmentUnavailable

if TYPE_CHECKING:
    from websockets.sync.client import ClientConnection

log = logging.getLogger(__name__)

MAX_MESSAGE_BYTES = 1 << 24
_PAUSES = (0.5, 2.0)  # Seconds before each new attempt to connect.
_TOOL_RESULT_FIELDS = {"tool_name", "result", "error"}
_TURN_LIMITS = ("max_turns", "max_steps", "max_episode_steps")
_SEEDS_FOR_OPTIONS = range(FIRST_SEED["train"], FIRST_SEED["train"] + 3)


class _Refused(Exception):
    def __init__(self, data: dict[str, Any]) -> None:
        faults = [f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in data.get("errors") or []]
        super().__init__("; ".join(faults) or data.get("message"))
        self.code = data.get("code")


class OpenEnv(Seeded):
    def __init__(
        self,
        url: str,
        options: dict[str, Any],
        show: list[str] | None,
        sessions: PositiveInt,
        timeout: PositiveFloat,
        train_tasks: PositiveInt,
        test_tasks: PositiveInt,
        success_reward: float,
        check_options: bool = True,
    ) -> None:
        super().__init__("OpenEnv", train_tasks, test_tasks, success_reward)
        self._url = url.rstrip("/").removesuffix("/ws").replace("ws", "http", url.startswith("ws"))
        if not self._url.startswith(("http://", "https://")):
            raise CraftError(f"env.url={url} must begin with http:// or https://.")
        if "seed" in options:
            raise CraftError(
                "Remove env.options.seed: each task has its own seed. env.train_tasks says how many."
            )
        self._options, self._show, self._timeout = options, show, timeout
        # A thread for each open episode, so that those that wait for a session hold up no other.
        self.threads = self.max_open = sessions
        self._told_full, self._checks_options = False, check_options

    def prepare(self) -> None:
        try:
            import websockets  # noqa: F401
        except ImportError as error:
            raise CraftError("env=openenv needs pip install -e '.[openenv]'.") from error
        try:
            with requests.Session() as http:
                http.trust_env = not _is_local(self._url)
                response = http.get(f"{self._url}/schema", timeout=self._timeout, allow_redirects=False)
            response.raise_for_status()
            self._actions = ActionFormat(response.json()["action"])
        except (requests.RequestException, ValueError, LookupError, TypeError) as error:
            raise CraftError(f"No OpenEnv server answers at env.url={self._url}: {error}") from error
        try:
            self._check_seeds(self._url, self._try_seed)
            if self._checks_options:
                self._refuse_dropped_options()
            if self._actions.calls_tools:
                self._actions.tools = self._list_tools()
        except (_Refused, OSError, ValueError, LookupError) as error:
            raise CraftError(f"The server at {self._url} starts no episode: {error}") from error

    def _try_seed(self, seed: int) -> tuple[str, object]:
        with self._session(seed) as (_, result):
            known = {*result["observation"], *(_TOOL_RESULT_FIELDS if self._actions.calls_tools else ())}
            if missing := set(self._show or ()) - known:
                raise LookupError(
                    f"env.show names {min(missing)}, which the observation does not have. It has "
                    f"{', '.join(sorted(known))}"
                )
            self._note_turn_limit(result["observation"])
            return self._text(result), None

    def _note_turn_limit(self, observation: dict[str, Any]) -> None:
        told = self._options | (observation.get("metadata") or {}) | observation
        if limits := [told[name] for name in _TURN_LIMITS if type(told.get(name)) is int and told[name] > 0]:
            self.turn_limit = max(min(limits), self.turn_limit or 0)

    def _refuse_dropped_options(self) -> None:
        """The protocol does not say what `reset` takes, so each option must be seen to make a difference."""
        if not self._options:
            return
        given = self._openings(self._options)
        # Metadata that differs in every episode, such as an id, shows nothing about an option.
        whole = given == self._openings(self._options)

        def changes_nothing(options: dict[str, Any]) -> bool:
            try:
                others = self._openings(options)
            except _Refused:
                return False
            return others == given if whole else [*map(self._text, others)] == [*map(self._text, given)]

        for name, value in self._options.items():
            without = {other: self._options[other] for other in self._options if other != name}
            if changes_nothing(without) and changes_nothing(without | {name: _another(value)}):
                raise CraftError(
                    f"The server at {self._url} seems to drop env.options.{name}: episodes begin the same "
                    "with it, without it and with another value. Check its spelling against the server's "
                    "reset. If it acts only later in an episode, set env.check_options=false."
                )

    def _openings(self, options: dict[str, Any]) -> list[dict[str, Any]]:
        results = []
        for seed in _SEEDS_FOR_OPTIONS:
            with self._session(seed, options) as (_, result):
                results.append(result)
        return results

    def _list_tools(self) -> list[dict[str, Any]]:
        """In a session of its own, as a server may count this as a step."""
        with self._session(FIRST_SEED["test"]) as (socket, _):
            try:
                return self._ask(socket, "step", {"type": "list_tools"})["observation"].get("tools") or []
            except _Refused as error:
                if error.code != "VALIDATION_ERROR":
                    raise
                return []  # Its action only looks like MCP's.

    def facts(self) -> dict[str, str]:
        return {
            "options": repr(sorted(self._options.items())),
            "action": ", ".join(self._actions.fields),
        }

    def parse(self, response: str) -> Action:
        return self._actions.parse(without_reasoning(response))

    def play(self, task: Task) -> Play:
        with self._session(task.data) as (socket, result):
            action = yield Observation(self._text(result) + self._actions.instructions())
            rewards: list[float] = []
            while True:
                action = yield self._step(socket, action, rewards)

    def _step(self, socket: "ClientConnection", action: str, rewards: list[float]) -> Observation:
        if (payload := self._actions.payload(action)) is None:
            return Observation("That reply has no JSON object.", refused=True)
        try:
            result = self._ask(socket, "step", payload)
        except _Refused as error:
            if error.code != "VALIDATION_ERROR":
                raise
            return Observation(f"That action was refused. {error}", refused=True)
        info = result["observation"].get("metadata") or {}
        rewards.append(float(result.get("reward") or 0))
        seen = self.outcome(self._text(result), rewards, bool(result.get("done")), info)
        return replace(seen, refused=True) if _is_bad_call(result["observation"].get("error")) else seen

    def _text(self, result: dict[str, Any]) -> str:
        fields = result["observation"]
        names = self._show or [name for name in fields if name != "metadata"]
        shown = {
            name: value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            for name in names
            if (value := fields.get(name)) not in (None, "", [], {})
        }
        return "\n".join(text if len(names) == 1 else f"{name}: {text}" for name, text in shown.items())

    @contextmanager
    def _session(
        self, seed: int, options: dict[str, Any] | None = None
    ) -> Iterator[tuple["ClientConnection", dict[str, Any]]]:
        """Waits while the server is full. `rollout.env_timeout` ends a wait in which nothing moves."""
        pause, options = 0.01, self._options if options is None else options
        while True:
            with self._connect() as socket:
                try:
                    result = self._ask(socket, "reset", options | {"seed": seed})
                except _Refused as error:
                    if error.code != "CAPACITY_REACHED":
                        raise
                else:
                    yield socket, result
                    return
            if pause > 0.1 and not self._told_full:  # A session that has just closed takes a moment to free.
                self._told_full = True
                log.warning("%s is full, so episodes wait. Raise its max_concurrent_envs.", self._url)
            time.sleep(pause := min(2 * pause, 1.0))

    def _connect(self) -> "ClientConnection":
        from websockets.exceptions import WebSocketException
        from websockets.sync.client import connect

        pauses = list(_PAUSES)
        while True:
            try:
                return connect(
                    f"ws{self._url.removeprefix('http')}/ws",
                    proxy=None if _is_local(self._url) else True,
                    open_timeout=self._timeout,
                    ping_interval=None,  # A server that is busy with a step answers no ping.
                    max_size=MAX_MESSAGE_BYTES,
                )
            except (OSError, WebSocketException) as error:
                if not pauses:
                    raise EnvironmentUnavailable(
                        f"The OpenEnv server at {self._url} is down: {error}"
                    ) from error
                time.sleep(pauses.pop(0))

    def _ask(self, socket: "ClientConnection", kind: str, data: dict[str, Any]) -> dict[str, Any]:
        """A session that breaks is an outage, and the loop replays its episode with the same replies."""
        from websockets.exceptions import ConnectionClosed

        with suppress(ConnectionClosed):  # A server that turns a session away says why, then hangs up.
            socket.send(json.dumps({"type": kind, "data": data}))
        try:
            answer = json.loads(socket.recv(self._timeout))
        except ConnectionClosed as error:
            raise ConnectionError(f"the session was closed ({error})") from error
        except TimeoutError:
            raise TimeoutError(f"no answer to {kind} in {self._timeout:g} s (env.timeout)") from None
        if answer["type"] == "error":
            raise _Refused(answer["data"])
        return answer["data"]


def _another(value: object) -> object:
    """For an option that was given the server's own default."""
    if isinstance(value, bool):
        return not value
    if isinstance(value, int | float):
        return 2 * abs(value) + 1
    return f"not {value}" if isinstance(value, str | None) else None


def _is_bad_call(error: object) -> bool:
    """An unknown tool or wrong arguments. OpenEnv reports a wrong type as the tool's own failure."""
    return isinstance(error, dict) and (
        error.get("error_type") in ("tool_not_found", "invalid_args")
        or " for call[" in str(error.get("message"))
    )


def _is_local(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"
