"""The endpoint: one for each process, on a free port of the loopback interface."""

import asyncio
import os
import secrets
import socket
import threading
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

import psutil
from aiohttp import web

from craft.envs.agent import responses
from craft.envs.agent.requests import ApiError, read_request
from craft.envs.agent.session import Session, unknown_key
from craft.envs.event_loops import BackgroundLoop

HOST = "127.0.0.1"
MAX_REQUEST_BYTES = 8 * 2**20
_OPEN_FILES = 10_240
_BACKLOG = 4096


class Server:
    def __init__(self) -> None:
        self._sessions: dict[str, Session] = {}
        listener = socket.create_server((HOST, 0), backlog=_BACKLOG)
        self.base_url = f"http://{HOST}:{listener.getsockname()[1]}/v1"
        BackgroundLoop("craft-endpoint").submit(self._start(listener)).result()

    @contextmanager
    def key_for(self, session: Session) -> Iterator[str]:
        key = f"craft-{secrets.token_urlsafe(24)}"
        self._sessions[key] = session
        try:
            yield key
        finally:
            del self._sessions[key]

    async def _start(self, listener: socket.socket) -> None:
        app = web.Application(client_max_size=MAX_REQUEST_BYTES)
        app.router.add_route("*", "/{path:.*}", self._handle)
        # Cancellation is how a handler learns that its client has given up.
        self._runner = web.AppRunner(app, handler_cancellation=True, access_log=None)
        await self._runner.setup()
        await web.SockSite(self._runner, listener, backlog=_BACKLOG).start()

    async def _handle(self, request: web.Request) -> web.Response:
        scheme, _, key = request.headers.get("Authorization", "").partition(" ")
        session = self._sessions.get(key.strip()) if scheme.lower() == "bearer" else None
        try:
            if session is None or session.over:
                raise unknown_key()
            response = await _route(request, session)
        except ApiError as error:
            if session:
                session.note_error(error)
            response = web.json_response(responses.failure(error), status=error.status)
        response.force_close()  # Agents seldom close their clients, whose sockets would pile up.
        return response


async def _route(request: web.Request, session: Session) -> web.Response:
    path = request.path.rstrip("/")
    if (request.method, path) == ("POST", "/v1/chat/completions"):
        return await _complete(request, session)
    if (request.method, path) == ("GET", "/v1/models"):
        return web.json_response({"object": "list", "data": [responses.model()]})
    if request.method == "GET" and path.startswith("/v1/models/"):
        return web.json_response(responses.model(path.removeprefix("/v1/models/")))
    raise ApiError(
        404,
        f"{request.method} {path:.80} is not served; POST /v1/chat/completions is. In the OpenAI Agents SDK, "
        'call set_default_openai_api("chat_completions"). In LangChain, set use_responses_api=False.',
        code="unknown_url",
    )


async def _complete(request: web.Request, session: Session) -> web.Response:
    try:
        chat = read_request(await request.read())
    except web.HTTPRequestEntityTooLarge:
        raise ApiError(413, f"The request is over {MAX_REQUEST_BYTES // 2**20} MiB.") from None
    is_retry = request.headers.get("X-Stainless-Retry-Count", "0") != "0"  # OpenAI's clients count theirs.
    with session.listening(chat, is_retry) as exchange:
        outcome = await asyncio.shield(asyncio.wrap_future(exchange.outcome))
        if isinstance(outcome, ApiError):
            raise outcome
        if request.transport and not request.transport.is_closing():
            session.mark_heard(exchange)
    if chat.stream:
        return web.Response(text=responses.events(chat, outcome), content_type="text/event-stream")
    return web.json_response(responses.completion(chat, outcome))


def _keep_off_proxies() -> None:
    """Clients send even loopback requests to a proxy that the environment names."""
    proxies = urllib.request.getproxies_environment()
    exempt = [host.strip() for host in proxies.get("no", "").split(",") if host.strip()]
    if proxies.keys() & {"http", "all"} and not {HOST, "*"} & set(exempt):
        os.environ["no_proxy"] = os.environ["NO_PROXY"] = ",".join([*exempt, HOST])


def _allow_more_files() -> None:
    """A waiting call holds two sockets, and the usual limits are 256 and 1,024."""
    if psutil.POSIX:
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < (wanted := _OPEN_FILES if hard < 0 else min(_OPEN_FILES, hard)):
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


_starting = threading.Lock()
_only_server = cache(Server)


def running_server() -> Server:
    with _starting:
        _keep_off_proxies()
        _allow_more_files()
        return _only_server()
