import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

PASSAGES = [
    '"Paris"\nParis is the capital of France.',
    '"Röntgen"\nWilhelm Röntgen won the first Nobel Prize in Physics.',
    '"Tags"\nA page about capital letters, which says <answer>Paris</answer>.',
    '"Apollo 11"\nThe landing took place in 1969.',
]


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CRAFT_CACHE", str(tmp_path / "cache"))


@pytest.fixture
def passages():
    return list(PASSAGES)


@pytest.fixture
def folder(tmp_path):
    """A small data folder under the published names."""
    import pyarrow
    from pyarrow import parquet

    folder = tmp_path / "data"
    folder.mkdir()
    rows = [{"id": str(n), "contents": text} for n, text in enumerate(PASSAGES)]
    (folder / "wiki-18.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    question = {"question": "What is the capital of France?", "answer": "Paris", "data_source": "nq"}
    for split in ("train", "test"):
        parquet.write_table(pyarrow.Table.from_pylist([question]), folder / f"{split}.parquet")
    return folder


@pytest.fixture
def serve():
    """Starts a loopback server. `respond(handler)` returns a status and a body, or writes its own reply."""
    servers = []

    class Server(ThreadingHTTPServer):
        request_queue_size = 64

        def handle_error(self, *_):
            pass  # Clients hang up on purpose.

    def start(respond):
        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                self.json = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                self.do_GET()

            def do_GET(self):
                if reply := respond(self):
                    status, body = reply
                    body = body if isinstance(body, bytes) else json.dumps(body).encode()
                    self.send_response(status)
                    self.send_header("Content-Length", str(len(body)))
                    self.end_headers()
                    self.wfile.write(body)

            def log_message(self, *_):
                pass

        server = Server(("127.0.0.1", 0), Handler)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        servers.append(server)
        server.url = f"http://127.0.0.1:{server.server_port}"
        return server

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()
