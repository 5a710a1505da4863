"""The server sampler's guards, against a stand-in on loopback that misbehaves on request."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from support import checkpoint, run

from craft.errors import CraftError
from craft.samplers.vllm_server import VllmServerSampler


@pytest.fixture
def server():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body, fault = (
                json.loads(self.rfile.read(int(self.headers["Content-Length"] or 0)) or "{}"),
                http.fault,
            )
            if "new_version" in body and fault != "other weights":
                http.version = body["new_version"]
            if "seed" in body and fault == "slow":
                time.sleep(1)
            logp = -1 / (1 if fault == "raw" else body.get("temperature", 1))
            choice = {
                "token_ids": [7],
                "logprobs": {"token_logprobs": [logp], "top_logprobs": [{"x": logp}]},
                "finish_reason": "abort" if fault == "aborts" else "stop",
            }
            everything = {
                "weight_version": http.version,
                "data": [{"max_model_len": 99 if fault == "short" else 9999}],
                "success": fault != "cache",
                "choices": [choice],
                "checksums": {"sinks": "1"},
                "mismatches": ["sinks"] if fault == "misses" else [],
            }
            failing = {"no dev mode": ("/weight_info", 404), "load": ("/collective_rpc", 500)}
            route, status = failing.get(fault, ("", 200))
            self.send_response(status if self.path == route else 200)
            self.end_headers()
            self.wfile.write(json.dumps({} if fault == "foreign" else everything).encode())

        do_GET = do_POST

        def log_message(self, *_):
            pass

    ThreadingHTTPServer.request_queue_size = 64
    http = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    http.version = "default"
    threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
    yield http
    http.shutdown()


@pytest.mark.parametrize(
    ("fault", "message", "started"),
    [
        ("no dev mode", "VLLM_SERVER_DEV_MODE=1", False),
        ("short", "--max-model-len", False),
        ("raw", "--logprobs-mode processed_logprobs", False),
        ("foreign", "does not answer as vLLM does", False),
        ("load", "answered /collective_rpc with 500", True),
        ("misses", "takes no new weights for 1 of its tensors", True),
        ("cache", "did not reset its prefix cache", True),
        ("slow", "sampler.timeout", True),
        ("aborts", "cut short", True),
        ("other weights", "no longer holds this step's weights", True),
    ],
)
def test_a_bad_server_is_named(fault, message, started, server, quick, tmp_path, monkeypatch):
    server.fault, submit = fault, VllmServerSampler.submit

    def submit_impatiently(self, requests):
        """Only from here on, so that a pause during start-up is no fault."""
        assert self._servers[0]._timeout in (30, 0.5)
        self._servers[0]._timeout = 0.5
        submit(self, requests)

    if fault == "slow":
        monkeypatch.setattr(VllmServerSampler, "submit", submit_impatiently)
    sampler = ["sampler=vllm_server", f"sampler.urls=['http://127.0.0.1:{server.server_port}']"]
    with pytest.raises(CraftError, match=message):
        run(tmp_path / "run", *quick, *sampler, "sampler.timeout=30")
    assert checkpoint(tmp_path / "run")["global_step"] == 0 if started else not (tmp_path / "run").exists()
