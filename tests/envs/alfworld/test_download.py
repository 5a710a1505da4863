import io
import json
import random
import zipfile
from concurrent.futures import ThreadPoolExecutor

import pytest

from craft.envs.alfworld import AlfWorld, release
from craft.errors import CraftError
from craft.files.download import download

BODY = random.Random(0).randbytes(400_000)


@pytest.fixture
def url(server):
    server.files["/file.zip"] = BODY
    return f"{server.url}/file.zip"


@pytest.fixture
def interrupted(server, url, tmp_path):
    server.faults = ["cut", 503, 503]
    with pytest.raises(CraftError, match="answered 503"):
        download(url, tmp_path / "file.zip")
    assert not (tmp_path / "file.zip").exists()
    assert 0 < (tmp_path / "file.zip.partial").stat().st_size < len(BODY)
    server.asked.clear()
    return tmp_path / "file.zip"


def test_a_file_is_fetched_once_and_nothing_else_is_left(server, url, tmp_path):
    for _ in range(2):
        download(url, tmp_path / "new" / "file.zip")
    assert [path.read_bytes() for path in (tmp_path / "new").iterdir()] == [BODY]
    assert len(server.asked) == 1


def test_retries_last_while_the_download_advances(server, url, tmp_path):
    server.faults = ["cut"] * 4 + [503]
    download(url, tmp_path / "file.zip")
    assert (tmp_path / "file.zip").read_bytes() == BODY


def test_a_later_run_asks_only_for_the_rest(server, url, interrupted):
    have = interrupted.with_name("file.zip.partial").stat().st_size
    download(url, interrupted)
    assert server.asked == [("/file.zip", f"bytes={have}-")]
    assert interrupted.read_bytes() == BODY


def test_a_server_without_ranges_starts_the_file_again(server, url, interrupted):
    server.faults = ["no ranges"]
    download(url, interrupted)
    assert interrupted.read_bytes() == BODY


def test_two_versions_of_a_file_are_never_spliced(server, url, interrupted):
    server.files["/file.zip"] = BODY[::-1]
    download(url, interrupted)
    assert interrupted.read_bytes() == BODY[::-1]


@pytest.mark.parametrize("extra", [b"", b"too long"])
def test_a_partial_file_with_nothing_missing(url, tmp_path, extra):
    (tmp_path / "file.zip.partial").write_bytes(BODY + extra)
    download(url, tmp_path / "file.zip")
    assert (tmp_path / "file.zip").read_bytes() == BODY


@pytest.mark.parametrize(("fault", "cause"), [(404, "404"), ("stall", "answering"), ("page", "web page")])
def test_a_failure_says_what_to_put_where(server, url, tmp_path, monkeypatch, fault, cause):
    if fault == "stall":
        monkeypatch.setattr("craft.files.download._TIMEOUT", (5, 0.05))
    server.faults = [fault] * 3
    with pytest.raises(CraftError, match=cause) as error:
        download(url, tmp_path / "file.zip")
    assert url in str(error.value) and str(tmp_path / "file.zip") in str(error.value)
    assert not (tmp_path / "file.zip").exists()


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return buffer.getvalue()


@pytest.fixture
def releases(server, add_trial, tmp_path, monkeypatch):
    trial = add_trial(tmp_path / "source").parent
    urls = {}
    for name, archive in (("traj_data.json", "/trials.zip"), ("game.tw-pddl", "/games.zip")):
        files = {f"json_2.1.1/train/tidy/trial_1/{name}": (trial / name).read_text(), "../stray.txt": "x"}
        server.files[archive] = zipped(files)
        urls[name] = server.url + archive
    monkeypatch.setattr(release, "ARCHIVES", urls)
    return server


def test_ranks_fetch_the_games_once_on_first_use(releases, tmp_path):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(AlfWorld.prepare, [AlfWorld() for _ in range(3)]))
    assert len(releases.asked) == 2
    [task] = AlfWorld().tasks("train")
    assert task.data == str(tmp_path / "default/json_2.1.1/train/tidy/trial_1/game.tw-pddl")
    assert not list(tmp_path.rglob("stray.txt"))


def test_without_alfworld_data_the_official_cache_folder_is_used(releases, tmp_path, monkeypatch):
    monkeypatch.delenv("ALFWORLD_DATA")
    monkeypatch.setenv("HOME", str(tmp_path))
    assert AlfWorld().tasks("train")[0].data.startswith(str(tmp_path / ".cache/alfworld/json_2.1.1"))


def test_offline_the_message_names_archives_that_then_suffice(releases, tmp_path):
    archives, releases.files = releases.files, {}
    with pytest.raises(CraftError) as error:
        AlfWorld().prepare()
    assert all(str(part) in str(error.value) for part in (*archives, tmp_path / "default", "env.data_dir"))
    for name, body in archives.items():
        (tmp_path / "default" / name[1:]).write_bytes(body)
    assert len(AlfWorld().tasks("train")) == 1


def test_a_named_folder_is_never_downloaded_into(releases, tmp_path):
    with pytest.raises(CraftError, match=r"env\.data_dir: there is no folder .*typo"):
        AlfWorld(tmp_path / "typo").prepare()
    assert not releases.asked and not (tmp_path / "typo").exists()


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"not a zip file", "not a zip"),
        (zipped({"other.txt": "x"}), "holds no game.tw-pddl"),
        (zipped({"train/../../game.tw-pddl": json.dumps({})}), "outside"),
        (zipped({"train/a/b/game.tw-pddl": " " * 16_000_001}), "larger than"),
    ],
    ids=["garbage", "foreign", "escaping", "huge"],
)
def test_a_bad_archive_is_named_and_leaves_no_half_dataset(releases, tmp_path, body, cause):
    releases.files["/games.zip"] = body
    with pytest.raises(CraftError, match=rf"games\.zip is damaged: .*{cause}"):
        AlfWorld().prepare()
    assert not (tmp_path / "default/json_2.1.1").exists()
    assert not list((tmp_path / "default").rglob("game.tw-pddl"))
