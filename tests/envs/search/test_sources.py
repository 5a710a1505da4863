import gzip
from pathlib import Path

import pytest

from craft.envs.search import SearchQA, sources
from craft.errors import CraftError
from craft.files.finding import find


@pytest.fixture(autouse=True)
def hub(folder, serve, monkeypatch):
    files = {
        "nq_hotpotqa_train/resolve/main/train.parquet": (folder / "train.parquet").read_bytes(),
        "nq_hotpotqa_train/resolve/main/test.parquet": (folder / "test.parquet").read_bytes(),
        "wiki-18-corpus/resolve/main/wiki-18.jsonl.gz": gzip.compress(
            (folder / "wiki-18.jsonl").read_bytes()
        ),
        "wiki-18-e5-index/resolve/main/part_aa": b"first ",
        "wiki-18-e5-index/resolve/main/part_ab": b"second",
    }

    def respond(request):
        server.asked.append(request.path.rpartition("/")[2])
        name = request.path.removeprefix("/datasets/PeterJinGo/")
        return (200, files[name]) if name in files else (404, b"")

    server = serve(respond)
    server.asked, server.files = [], files
    monkeypatch.setenv("HF_ENDPOINT", server.url)
    monkeypatch.setenv("HF_HUB_OFFLINE", "0")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return server


def test_the_published_files_are_fetched_once(hub):
    for _ in range(2):
        env = SearchQA()
        env.prepare()
        assert env.facts()["corpus"].startswith("4 passages")
        assert [task.id for split in ("train", "test") for task in env.tasks(split)] == [
            "train/nq/1",
            "test/nq/1",
        ]
    assert hub.asked == ["train.parquet", "test.parquet", "wiki-18.jsonl.gz"]


def test_the_dense_index_is_joined_from_its_parts(tmp_path):
    sources.fetch([sources.DENSE_INDEX], None)
    kept = {path.name: path.read_bytes() for path in (tmp_path / "cache/search").glob("[!.]*")}
    assert kept == {"e5_Flat.index": b"first second"}


def test_only_what_the_user_did_not_name_is_fetched(hub, folder, monkeypatch):
    monkeypatch.chdir(folder)
    SearchQA(questions={"train": Path("train.parquet")}, corpus=Path("wiki-18.jsonl")).prepare()
    assert hub.asked == ["test.parquet"]


@pytest.mark.parametrize("offline", [True, False])
def test_offline_or_in_a_named_folder_it_says_what_to_put_where(hub, tmp_path, monkeypatch, offline):
    named = tmp_path / "mine"
    named.mkdir()
    monkeypatch.setenv("HF_HUB_OFFLINE", str(int(offline)))
    with pytest.raises(CraftError) as caught:
        SearchQA(None if offline else named).prepare()
    assert f"Put these in {tmp_path / 'cache/search' if offline else named}," in str(caught.value)
    assert all(name in str(caught.value) for name in list(hub.files)[:3])
    assert (hub.asked, list(named.iterdir())) == ([], [])


def test_a_failed_download_lists_what_is_still_missing(hub):
    del hub.files["nq_hotpotqa_train/resolve/main/test.parquet"]
    with pytest.raises(CraftError, match=r"(?s)404.*env\.questions\.test.*env\.corpus") as caught:
        SearchQA().prepare()
    assert "env.questions.train" not in str(caught.value)


def test_a_folder_with_one_split_serves_it_and_refuses_the_other(folder):
    (folder / "train.parquet").unlink()
    env = SearchQA(folder)
    env.prepare()
    assert len(env.tasks("test")) == 1
    with pytest.raises(CraftError, match=r"train\.parquet \(env\.questions\.train\)"):
        env.tasks("train")
    with pytest.raises(CraftError, match="no split 'dev'"):
        env.tasks("dev")


def test_files_folders_patterns_and_lists(tmp_path):
    base = tmp_path / "odd [name]"
    (base / "sets").mkdir(parents=True)
    for name in ("b.jsonl", "a.csv", ".DS_Store", "README.md"):
        (base / "sets" / name).touch()

    def names(given):
        return [path.name for path in find(given, base, "env.corpus")]

    assert names(Path("sets")) == ["a.csv", "b.jsonl"]
    assert names([Path("*/*.jsonl"), base / "sets/a.csv"]) == ["b.jsonl", "a.csv"]
    for given, message in [(Path("no"), "no file at"), ([], "no file"), ([Path("sets")] * 2, "twice")]:
        with pytest.raises(CraftError, match=message):
            names(given)
