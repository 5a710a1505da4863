"""The data files as users bring them, the index in the cache, and the download."""

import gzip
import json
import os
import sqlite3
import subprocess
import sys
import threading
import tracemalloc
from contextlib import closing
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from craft.envs.webshop import ToyShop, WebShop, catalogue, load_shop, sources
from craft.errors import CraftError
from craft.files import json_stream

PRODUCTS, ATTRIBUTES, HUMAN = "items_shuffle_1000.json", "items_ins_v2_1000.json", "items_human_ins.json"
open_shop = partial(load_shop, nouns="approximate")


def contents(shop):
    products = [shop.catalogue.product_at(n) for n in range(len(shop.catalogue.goal_counts("human")))]
    return products, [shop.search(f"{product.title} red") for product in products]


def upper_keys(text):
    return json.dumps(json.loads(text, object_hook=lambda entry: {k.upper(): v for k, v in entry.items()}))


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: f"\n{text}\n".replace("\n", "\r\n\r\n").encode(),
        lambda text: json.dumps(json.loads(text), ensure_ascii=False).encode(),
        lambda text: gzip.compress(text.encode()),
        lambda text: upper_keys(text).encode(),
    ],
    ids=["bom", "utf16", "utf16be", "crlf", "one line", "gzip", "upper case"],
)
def test_files_as_people_save_them_read_like_clean_ones(folder, toy, save):
    for path in folder.iterdir():
        path.write_bytes(save(path.read_text()))
    assert contents(open_shop(folder)) == contents(toy.shop)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (PRODUCTS, lambda p: p[1].pop("name"), r'line 24, entry 2: "name" is missing'),
        (PRODUCTS, lambda p: p[0].update(pricing="cheap"), r"line 2, entry 1: \"pricing\" must .* 'cheap'"),
        (PRODUCTS, lambda p: p[0].update(pricing=5), r'line 2, entry 1: "pricing" must be text'),
        (PRODUCTS, lambda p: p[0].update(customization_options={"size": "m"}), "line 2.*map names to lists"),
        (PRODUCTS, lambda p: p.insert(0, None), "line 2, entry 1: expected an object"),
        (PRODUCTS, list.clear, "holds no products"),
        (ATTRIBUTES, dict.clear, "has attributes for no product"),
        (ATTRIBUTES, lambda a: a["T000"].update(attributes="x"), "line 2, entry 1: .*must be a list"),
        (ATTRIBUTES, lambda a: a["T000"].update(instruction_attributes=[]), "line 2, entry 1: .*is empty"),
        (HUMAN, lambda h: h.update(T000={}), "line 2, entry 1: expected a list"),
    ],
)
def test_a_bad_entry_is_named_with_its_file_and_line(folder, edit, name, change, message):
    edit(change, name)
    with pytest.raises(CraftError, match=f"{name},? {message}"):
        open_shop(folder)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: "", "line 1: expected '\\[', found the end of the file"),
        (lambda text: "<html>Quota exceeded</html>", "line 1: expected '\\[', found '<'"),
        (lambda text: text[:60], "line 5: the JSON is broken or cut"),
        (lambda text: text[:-1], "expected ',' or '\\]', found the end of the file"),
        (lambda text: text + text, "expected the end of the file"),
        (lambda text: "[" * 100_000, "cannot read the JSON"),
    ],
)
def test_broken_json_is_refused_with_its_line(folder, spoil, message):
    (folder / PRODUCTS).write_text(spoil((folder / PRODUCTS).read_text()))
    with pytest.raises(CraftError, match=f"{PRODUCTS}.*{message}"):
        open_shop(folder)


def test_the_scraping_faults_that_the_original_skips_are_counted(folder, edit, toy, capsys):
    expected = contents(toy.shop)
    edit(lambda p: p.extend([{**p[0], "name": "Again"}, {"asin": "nan"}, {"asin": "much too long"}]))
    edit(lambda p: p[0].update(average_rating=float("nan"), brand="\ud83d"))
    assert contents(open_shop(folder)) == expected
    assert "invalid ASIN: 3." in " ".join(capsys.readouterr().err.split())


def test_missing_files_are_named(folder):
    with pytest.raises(CraftError, match="nowhere is not a folder"):
        WebShop(folder / "nowhere", nouns="approximate").prepare()
    with pytest.raises(CraftError, match=r"has no items_shuffle\.json or items_ins_v2\.json"):
        WebShop(folder, products="full", nouns="approximate").prepare()
    (folder / HUMAN).unlink()
    assert len(WebShop(folder, test_goals=1, nouns="approximate").tasks("train")) == 59
    with pytest.raises(CraftError, match=f"has no {HUMAN}"):
        WebShop(folder, goals="human", nouns="approximate").prepare()


scalars = st.none() | st.integers() | st.text(max_size=4)
values = st.recursive(scalars, lambda inner: st.lists(inner, max_size=2), max_leaves=3)


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(st.dictionaries(st.text(max_size=4), values, max_size=30), st.sampled_from([None, 1]), st.booleans())
def test_streaming_equals_loading(tmp_path_factory, entries, indent, as_list):
    path = tmp_path_factory.getbasetemp() / "streamed.json"
    path.write_text(json.dumps(list(entries.values()) if as_list else entries, indent=indent))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(json_stream, "MAX_MEMBER", 250)
        read = list(json_stream.members(path, "[]" if as_list else "{}", lambda characters: None))
    assert [member.value for member in read] == list(entries.values())
    assert as_list or [member.key for member in read] == list(entries)


def test_an_entry_past_the_limit_is_refused(folder, edit, monkeypatch):
    monkeypatch.setattr(json_stream, "MAX_MEMBER", 1000)
    edit(lambda products: products[0].update(full_description="long " * 1000))
    with pytest.raises(CraftError, match="longer than 1,000 characters"):
        open_shop(folder)


def test_the_full_set_is_found_and_indexed_block_by_block(folder, toy, monkeypatch):
    expected = contents(toy.shop)
    monkeypatch.setattr(catalogue, "BLOCK", 7)
    for name in (PRODUCTS, ATTRIBUTES):
        (folder / name).rename(folder / name.replace("_1000", ""))
    before = sorted(folder.iterdir())
    assert contents(open_shop(str(folder))) == expected
    assert sorted(folder.iterdir()) == before


def test_building_holds_far_less_than_the_file(folder, edit, monkeypatch):
    monkeypatch.setattr(json_stream, "MAX_MEMBER", 30_000)
    features = ["First", "x" * 10_000]
    edit(lambda p: p.extend({**p[0], "asin": f"X{n}", "small_description": features} for n in range(600)))
    tracemalloc.start()
    try:
        shop = open_shop(folder)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert shop.catalogue.product("X599").features == features
    assert peak < (folder / PRODUCTS).stat().st_size / 4


def emptied(path):
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("DELETE FROM postings")


def half_built(path):
    path.with_suffix(".partial").write_bytes(path.read_bytes()[:5000])
    path.unlink()


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.unlink(),
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(b"not an index" * 1000),
        lambda path: path.write_bytes(path.read_bytes()[:-100]),
        emptied,
        half_built,
    ],
    ids=["missing", "empty", "foreign", "cut", "no postings", "half built"],
)
def test_a_damaged_index_is_rebuilt(folder, toy, damage, capsys):
    expected, path = contents(toy.shop), open_shop(folder).catalogue.path
    capsys.readouterr()
    damage(path)
    assert contents(open_shop(folder)) == expected
    assert "Indexed 30 products" in capsys.readouterr().err
    assert not path.with_suffix(".partial").exists()


def test_another_shops_index_is_rebuilt(folder, edit, toy):
    edit(lambda products: products[0].update(name="Kettle"))
    open_shop(folder).catalogue.path.write_bytes(toy.shop.catalogue.path.read_bytes())
    assert open_shop(folder).search("kettle") == ["T000"]


@pytest.mark.parametrize("large", [False, True])
def test_a_stale_index_is_rebuilt(folder, monkeypatch, large):
    if large:
        monkeypatch.setattr(catalogue, "_HASHED_BYTES", 0)
    assert open_shop(folder).search("harp") == []
    path = folder / PRODUCTS
    date = path.stat().st_mtime_ns + large * 10**9  # A small file is told apart even at the same date.
    path.write_text(path.read_text().replace("Comb", "Harp"))
    os.utime(path, ns=(date, date))
    assert sorted(open_shop(folder).search("harp")) == ["T000", "T001", "T002"]


@pytest.mark.slow
def test_ranks_that_start_together_build_once(folder):
    script = (
        "import sys; from craft.envs.webshop import load_shop\n"
        "print(load_shop(sys.argv[1], nouns='approximate').search('tea'))"
    )
    command = [sys.executable, "-c", script, folder]
    ranks = [subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) for _ in range(3)]
    printed, notices = zip(*(rank.communicate() for rank in ranks), strict=True)
    assert set(printed) == {f"{open_shop(folder).search('tea')}\n".encode()}
    assert b"".join(notices).count(b"Indexed") == 1


def test_a_cache_that_cannot_be_written_is_named(folder, monkeypatch):
    monkeypatch.setenv("CRAFT_CACHE", str(folder / PRODUCTS))
    with pytest.raises(CraftError, match="Set CRAFT_CACHE"):
        open_shop(folder)


@pytest.fixture
def mirrored(folder, tmp_path, monkeypatch):
    """Makes shops that download the toy files from a server on loopback."""
    monkeypatch.setenv("CRAFT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setattr(sources, "SHA256", {path.name: sources.digest(path) for path in folder.iterdir()})
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield partial(
            WebShop, test_goals=8, nouns="approximate", mirror=f"http://127.0.0.1:{server.server_port}"
        )
        server.shutdown()


def test_the_files_are_downloaded_once(mirrored, folder):
    mirrored().prepare()
    for path in folder.iterdir():
        path.unlink()
    assert mirrored().tasks("test") == ToyShop().tasks("test")


def test_a_download_that_is_not_the_originals_file_is_not_kept(mirrored, edit, tmp_path):
    edit(list.pop)
    with pytest.raises(CraftError, match="SHA-256 differs"):
        mirrored().prepare()
    assert not list((tmp_path / "cache").rglob("*.json"))


def test_a_failed_download_says_what_to_put_where(mirrored, folder, tmp_path):
    (folder / ATTRIBUTES).unlink()
    with pytest.raises(CraftError, match="answered 404") as refusal:
        mirrored().prepare()
    assert f"{PRODUCTS}, {ATTRIBUTES}, {HUMAN} from {tmp_path / 'cache/webshop/data'}" in str(refusal.value)


def test_a_human_goal_without_its_text_is_refused(folder, edit):
    edit(lambda goals: goals["T001"][0].update(instruction=None), "items_human_ins.json")
    with pytest.raises(CraftError, match=r'items_human_ins.json, line \d+, entry 2: "instruction" must be'):
        load_shop(folder, nouns="approximate")
