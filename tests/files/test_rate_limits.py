"""A busy server on loopback is waited for, as long as it asks and no longer than the bound."""

import json
import threading
import time
from email.utils import formatdate
from hashlib import sha1
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
from huggingface_hub import constants
from transformers import AutoConfig

from craft.errors import CraftError
from craft.files import rate_limits
from craft.files.download import download
from craft.files.hub import HubCommit, wait_out_rate_limits

NAME, COMMIT, BODY = "owner/name", "1" * 40, b'{"model_type": "qwen2"}'
LISTING = {"id": NAME, "sha": COMMIT, "siblings": [{"rfilename": "config.json"}, {"rfilename": "weights"}]}


class Busy(BaseHTTPRequestHandler):
    """It gives each of `server.refusals` before every answer."""

    def do_GET(self):
        server = self.server
        server.asked += 1
        if refused := server.asked % (len(server.refusals) + 1):
            (status, headers), body = server.refusals[refused - 1], b""
        else:
            status, headers = 200, {"X-Repo-Commit": COMMIT, "ETag": sha1(self.path.encode()).hexdigest()}
            body = json.dumps(LISTING).encode() if self.path.startswith("/api/") else BODY
        self.send_response(status)
        for name, value in (headers | {"Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body if self.command == "GET" else b"")

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Busy) as http:
        http.url, http.asked, http.pauses = f"http://127.0.0.1:{http.server_port}", 0, []
        monkeypatch.setattr(rate_limits, "time", SimpleNamespace(sleep=http.pauses.append))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(constants, "ENDPOINT", http.url)
        template = http.url + "/{repo_id}/resolve/{revision}/{filename}"
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield http
        http.shutdown()


def from_hub(server, folder):
    commit = HubCommit.find(NAME, None)
    commit.check_access(["weights"])
    return commit.download(["weights"])[0].read_bytes()


def from_url(server, folder):
    download(f"{server.url}/file", folder / "file")
    return (folder / "file").read_bytes()


@pytest.mark.parametrize("fetch", [from_hub, from_url])
@pytest.mark.parametrize("status", [429, 503])
def test_every_request_waits_as_it_is_asked_to(status, fetch, server, tmp_path):
    asked = ["7", formatdate(time.time() + 100, usegmt=True), formatdate(0, usegmt=True), "0"]
    server.refusals = [(status, {"Retry-After": value}) for value in asked]
    assert fetch(server, tmp_path) == BODY
    assert server.pauses == pytest.approx([7, 98, 1, 1] * (server.asked // 5), rel=0.1)


@pytest.mark.parametrize(
    ("headers", "pauses"),
    [({}, [1, 2]), ({"Retry-After": "soon"}, [1, 2]), ({"RateLimit": '"api";r=0;t=55'}, [56, 56])],
)
def test_the_hub_is_waited_for_without_a_retry_after(headers, pauses, server, tmp_path):
    server.refusals = [(429, headers)] * 2
    assert from_hub(server, tmp_path) == BODY
    assert server.pauses == pauses * (server.asked // 3)


@pytest.mark.parametrize("fetch", [from_hub, from_url])
@pytest.mark.parametrize(("asked", "pauses"), [(3600, []), (250, [250] * 2), (2, [2] * 8)])
def test_the_waiting_has_a_bound(asked, pauses, fetch, server, tmp_path):
    server.refusals = [(429, {"Retry-After": str(asked)})] * 99
    with pytest.raises(CraftError, match=f"429.*a pause of {asked} s"):
        fetch(server, tmp_path)
    assert server.pauses == pauses and server.asked == len(pauses) + 1


def test_the_bound_holds_in_the_middle_of_a_download(server):
    server.refusals = [(429, {"Retry-After": "3600"})] * 99
    with pytest.raises(CraftError, match=r"429.*a pause of 3600 s"):
        HubCommit(NAME, COMMIT, frozenset()).download(["weights"])


def test_other_libraries_calls_wait_too(server):
    server.refusals = [(429, {"Retry-After": "7"})]
    wait_out_rate_limits()
    assert AutoConfig.from_pretrained(NAME).model_type == "qwen2"
    assert set(server.pauses) == {7}
