import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from craft.envs.search import SearchQA, client
from craft.envs.search.environment import NOTHING_FOUND
from craft.errors import CraftError, EnvironmentUnavailable


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(client, "_FIRST_PAUSE", 0.001)


def search_r1(request, field="queries"):
    if request.path != "/retrieve":
        return 404, {"detail": "Not Found"}
    if set(request.json) != {field, "topk", "return_scores"} or not request.json["return_scores"]:
        return 422, {"detail": "Field required"}
    (query,) = request.json[field] if field == "queries" else [request.json[field]]
    count = 0 if query == "unheard" else request.json["topk"]
    documents = [{"id": str(n), "contents": f'"T{n}"\nabout {query}'} for n in range(count)]
    return 200, {"result": [[{"document": document, "score": 0.5} for document in documents]]}


def sdar(request):
    return search_r1(request, "query")


def connect(folder, url, **options):
    env = SearchQA(folder, retriever="server", top_k=2, server={"url": url, "retries": 2, **options})
    env.prepare()
    return env


def look_up(env, query):
    play = env.play(env.tasks("test")[0])
    next(play)
    return play.send(f"<search>{query}</search>").text


def shown(query):
    return f'<information>\nDoc 1: "T0"\nabout {query}\nDoc 2: "T1"\nabout {query}\n</information>'


@pytest.mark.parametrize("dialect", [search_r1, sdar])
def test_both_dialects(folder, serve, dialect):
    (folder / "wiki-18.jsonl").unlink()
    env = connect(folder, serve(dialect).url)
    assert look_up(env, 'é "x"\n\0\ud800y') == shown('é "x" y')
    assert look_up(env, "z" * 100_000) == shown("z" * 1000)
    assert look_up(env, "unheard") == look_up(env, " ") == NOTHING_FOUND
    assert env.facts() == {"retriever": "server", "top_k": "2"}


def test_bare_documents_with_titles(folder, serve):
    server = serve(lambda _: (200, {"result": [[{"title": f"T{n}", "text": "about x"} for n in range(5)]]}))
    assert look_up(connect(folder, server.url), "x") == shown("x")


def test_searches_are_concurrent_and_each_gets_its_own_reply(folder, serve):
    together = threading.Barrier(8, timeout=20)

    def respond(request):
        if request.json["queries"][0].startswith("q"):
            together.wait()
        return search_r1(request)

    env, queries = connect(folder, serve(respond).url, retries=0), [f"q{n}" for n in range(16)]
    with ThreadPoolExecutor(env.threads) as pool:
        assert list(pool.map(lambda query: look_up(env, query), queries)) == list(map(shown, queries))


def test_every_thread_keeps_its_connection(folder, serve, caplog):
    together, ports = threading.Barrier(24, timeout=20), set()

    def respond(request):
        request.protocol_version, request.close_connection = "HTTP/1.1", False
        if request.json["queries"] == ["x"]:
            ports.add(request.client_address[1])
            together.wait()
        return search_r1(request)

    env = connect(folder, serve(respond).url, retries=0)
    with ThreadPoolExecutor(24) as pool:
        for _ in range(2):
            assert set(pool.map(lambda query: look_up(env, query), "x" * 24)) == {shown("x")}
    assert (len(ports), caplog.text) == (24, "")


def silent(request):
    request.rfile.read(1)  # Until the client hangs up.


def dripping(request):
    request.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n")
    while True:
        request.wfile.write(b" ")
        time.sleep(0.01)


def cut_short(request):
    request.wfile.write(b'HTTP/1.0 200 OK\r\nContent-Length: 99\r\n\r\n{"result": [[]]}')


def reply(body, status=200):
    return lambda _: (status, body)


FAULTS = {
    "silent": (silent, "no whole reply"),
    "dripping": (dripping, "no whole reply"),
    "hangs up": (lambda _: None, "connection failed"),
    "cut short": (cut_short, "connection failed"),
    "500": (reply(b"out of memory", 500), "500 'out of memory'"),
    "429": (reply(b"", 429), "429"),
    "empty body": (reply(b""), "its reply is ''"),
    "html": (reply(b"<html>\xff"), "its reply is '<html>"),
    "error object": (reply({"error": "no index"}), "no index"),
    "no lists": (reply({"result": []}), "its reply is"),
    "two lists": (reply({"result": [[], []]}), "its reply is"),
    "null": (reply({"result": [None]}), "its reply is"),
    "a string for a list": (reply({"result": [""]}), "its reply is"),
    "no contents": (reply({"result": [[{"document": {"id": 1}}]]}), "its reply is"),
    "numeric contents": (reply({"result": [[{"document": {"contents": 1}}]]}), "its reply is"),
    "blank contents": (reply({"result": [[{"document": {"contents": " "}}]]}), "its reply is"),
    "huge": (lambda _: (200, b" " * (17 << 20)), "over 16 MB"),
}


def failing(folder, serve, fault, times, **options):
    """An environment whose server passes the probe, and the list of requests that it then fails."""
    failed, started = [], []

    def respond(request):
        if not started or len(failed) == times:
            return search_r1(request)
        failed.append(request.json)
        return fault(request)

    env = connect(folder, serve(respond).url, timeout=0.4 if fault in (silent, dripping) else 20, **options)
    started.append(True)
    return env, failed


@pytest.mark.parametrize("name", FAULTS)
def test_a_lasting_fault_stops_the_run_after_bounded_retries(folder, serve, name):
    fault, message = FAULTS[name]
    env, failed = failing(folder, serve, fault, times=99)
    for _ in range(2):
        with pytest.raises(EnvironmentUnavailable, match=message):
            look_up(env, "x")
        deadline = time.monotonic() + 20  # The client may give up before the server has read its request.
        while len(failed) < 3 and time.monotonic() < deadline:
            time.sleep(0.01)
        assert len(failed) == 3


def test_a_query_that_a_working_server_turns_down_finds_nothing(folder, serve):
    env, _ = failing(folder, serve, lambda request: (422, b"too long"), times=1)
    assert "No passage matches" in look_up(env, "x") and look_up(env, "x") == shown("x")


@pytest.mark.parametrize("name", ["silent", "hangs up", "500", "html"])
def test_a_passing_fault_is_unseen(folder, serve, name):
    env, failed = failing(folder, serve, FAULTS[name][0], times=1)
    assert (look_up(env, "x"), len(failed)) == (shown("x"), 1)


def test_a_refusal_is_not_retried(folder, serve):
    env, failed = failing(folder, serve, reply(b"", 403), times=99)
    with pytest.raises(EnvironmentUnavailable, match="403"):
        look_up(env, "x")
    assert [request["queries"] for request in failed].count(["x"]) == 1


def test_a_server_that_finds_nothing_at_all_is_an_outage(folder, serve):
    nothing = reply({"result": [[]]})
    with pytest.raises(EnvironmentUnavailable, match="index empty"):
        connect(folder, serve(nothing).url)
    env, _ = failing(folder, serve, nothing, times=99)
    with pytest.raises(EnvironmentUnavailable, match="index empty"):
        look_up(env, "x")


def test_prepare_names_the_server_but_not_its_password(folder, serve):
    url = serve(search_r1).url
    with pytest.raises(
        EnvironmentUnavailable, match=f"{url}/wrong is unavailable: it answered 404"
    ) as caught:
        connect(folder, url.replace("//", "//me:secret@") + "/wrong?key=secret")
    assert "secret" not in str(caught.value)


def test_a_proxy_in_the_environment_gets_no_queries(folder, serve, monkeypatch):
    monkeypatch.setenv("http_proxy", serve(reply(b"", 502)).url)
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setenv("NO_PROXY", "")
    assert look_up(connect(folder, serve(sdar).url), "x") == shown("x")


@pytest.mark.parametrize("url", [None, "", "127.0.0.1:8000", "http://", "http://127.0.0.1:port/"])
def test_there_is_no_default_server(url):
    with pytest.raises(CraftError, match=r"env\.server\.url"):
        SearchQA(retriever="server", server={"url": url})


def test_settings_for_a_retriever_that_is_not_chosen_are_refused():
    with pytest.raises(CraftError, match="Set it to server"):
        SearchQA(server={"url": "http://127.0.0.1/"})
    with pytest.raises(CraftError, match="Set it to dense"):
        SearchQA(dense={"index": "e5.index"})
