"""Models by name, from a stand-in for the hub on loopback."""

import hashlib
import json
import re
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import torch
import yaml
from huggingface_hub import constants, snapshot_download
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file
from scripted import play, prompter_for, tokenizer_with
from support import parity, run, same_weights
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification, AutoTokenizer

from craft.config import compose
from craft.envs import Prompts
from craft.errors import CraftError
from craft.experiment import resolve
from craft.policy.source import ModelSource

NAME, FIRST, SECOND = "owner/name", "1" * 40, "2" * 40
ROUTE = re.compile(rf"(/api/models)?/{NAME}(?:/(revision|resolve|tree)/([^/]+)/?(.*))?")


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        status, headers, body = self.answer(ROUTE.fullmatch(self.path.partition("?")[0]), self.server)
        self.send_response(status)
        for name, value in (headers | {"Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body if self.command == "GET" else b"")

    do_HEAD = do_GET

    def answer(self, route, hub):
        if route is None:
            return 401, {"X-Error-Code": "RepoNotFound"}, b""
        _, action, revision, file = route.groups()
        commit = hub.branches.get(revision or "main", revision)
        if commit not in hub.commits:
            return 404, {"X-Error-Code": "RevisionNotFound"}, b""
        files = hub.commits[commit]
        if action == "tree":
            listed = [name for name in files if name.startswith(file)]
            entries = [
                {"type": "file", "path": name, "size": len(files[name]), "oid": "0"} for name in listed
            ]
            return 200, {}, json.dumps(entries).encode()
        if action != "resolve":
            siblings = [{"rfilename": name} for name in files]
            return 200, {}, json.dumps({"id": NAME, "sha": commit, "siblings": siblings}).encode()
        if file in hub.refused:
            return 403, hub.refused[file], b""
        if file not in files:
            return 404, {"X-Error-Code": "EntryNotFound", "X-Repo-Commit": commit}, b""
        if self.command == "GET":
            hub.sent.add(file)
        return 200, {"X-Repo-Commit": commit, "ETag": hashlib.sha1(files[file]).hexdigest()}, files[file]

    def log_message(self, *_):
        pass


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def hub(tiny_model, tmp_path, monkeypatch):
    """Its main branch is at FIRST. SECOND has other weights and another template."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    other = contents(tiny_model(seed=1)) | {"chat_template.jinja": b"{{ messages[-1].content }}"}
    server.commits = {FIRST: contents(tiny_model()), SECOND: other}
    server.branches, server.refused, server.sent = {"main": FIRST, "next": SECOND}, {}, set()
    url = f"http://127.0.0.1:{server.server_port}"
    monkeypatch.setattr(constants, "ENDPOINT", url)
    monkeypatch.setattr(
        constants, "HUGGINGFACE_CO_URL_TEMPLATE", url + "/{repo_id}/resolve/{revision}/{filename}"
    )
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()


def stored(folder):
    return yaml.safe_load((folder / "config.yaml").read_text())


@pytest.mark.slow
def test_a_run_keeps_the_commit_of_its_adapter(hub, tiny_model, tmp_path):
    for commit in (FIRST, SECOND):
        config = LoraConfig(r=2, target_modules=["q_proj"], init_lora_weights=False)
        get_peft_model(AutoModelForCausalLM.from_pretrained(tiny_model()), config).save_pretrained(
            tmp_path / commit
        )
        hub.commits[commit] = contents(tmp_path / commit)
    settings = [*parity(NAME), "evaluation.max_tasks=1", "rollout.max_turns=1", "method=grpo"]
    run(tmp_path / "run", *settings, "steps=1")
    hub.branches["main"] = SECOND
    run(tmp_path / "run", *settings, "steps=2", "ckpt_path=last")
    model = stored(tmp_path / "run")["model"]
    assert (model["path"], model["adapter"], model["adapter_revision"]) == (str(tiny_model()), NAME, FIRST)


def test_a_reward_model_is_one_commit_and_is_checked_without_its_weights(hub, tiny_model, tmp_path):
    folder = shutil.copytree(tiny_model(), tmp_path / "judge")
    AutoModelForSequenceClassification.from_pretrained(folder, num_labels=1).save_pretrained(folder)
    hub.commits[SECOND] = contents(folder)
    rows, reward = [{"prompt": "Go."}], {"model": NAME, "revision": "next"}
    (env := Prompts(rows, rows, reward=reward)).prepare()
    assert env.facts()[f"reward model {NAME}"] == SECOND and "model.safetensors" not in hub.sent
    hub.branches["next"] = FIRST
    assert play(env, prompter_for(tokenizer_with(folder)), "Gone.<|im_end|>").figures["reward/name"] != 0
    hub.refused["model.safetensors"] = {"X-Error-Code": "GatedRepo"}
    shutil.rmtree(tmp_path / "cache")
    with pytest.raises(CraftError, match=f"env.reward={NAME}.*gated"):
        Prompts(rows, rows, reward=reward | {"revision": SECOND}).prepare()


@pytest.mark.slow
def test_a_run_keeps_its_commit_when_the_owner_uploads_another(hub, craft, tiny_model, tmp_path):
    settings = [*parity(NAME), "model.lora.rank=2", "teacher=model", f"teacher.path={NAME}"]
    settings += ["teacher.revision=main", "evaluation.max_tasks=1", "rollout.max_turns=1"]
    run(tmp_path / "straight", *settings, "steps=2")
    run(tmp_path / "run", *settings, "steps=1")
    hub.branches["main"] = SECOND
    shutil.rmtree(tmp_path / "cache")

    run(tmp_path / "run", *settings, "steps=2", "ckpt_path=last")
    assert same_weights(tmp_path / "run", tmp_path / "straight")
    assert [stored(tmp_path / "run")[name]["revision"] for name in ("model", "teacher")] == [FIRST, FIRST]

    last = f"ckpt_path={tmp_path}/run/checkpoints/last.ckpt"
    craft("export", last, f"out={tmp_path}/adapter", "adapter=true")
    adapter = json.loads((tmp_path / "adapter/adapter_config.json").read_text())
    assert (adapter["base_model_name_or_path"], adapter["revision"]) == (NAME, FIRST)
    craft("export", last, f"out={tmp_path}/moved", f"model.path={tiny_model()}")
    for out in ("adapter", "moved"):
        assert (tmp_path / out / "chat_template.jinja").read_bytes() == hub.commits[FIRST][
            "chat_template.jinja"
        ]
    assert not list(tmp_path.glob(f"cache/*/snapshots/{SECOND}"))


@pytest.mark.parametrize("revision", ["next", SECOND])
def test_a_user_pins_a_revision_which_then_also_opens_offline(revision, hub, tiny_model, monkeypatch):
    assert resolve(compose([*parity(NAME), f"model.revision='{revision}'"])).source.commit == SECOND
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    source = ModelSource.open(NAME, revision=revision)
    assert source.commit == SECOND and source.tokenizer.chat_template == "{{ messages[-1].content }}"
    assert source.weight_files()[0].read_bytes() == hub.commits[SECOND]["model.safetensors"]
    with pytest.raises(CraftError, match="HF_HUB_OFFLINE is set"):
        ModelSource.open(NAME)
    with pytest.raises(CraftError, match=r"model\.revision is for a hub name"):
        ModelSource.open(str(tiny_model()), revision=revision)


@pytest.mark.parametrize("layout", ["one file", "shards", "pickle"])
def test_only_what_is_loaded_is_downloaded(layout, hub, tiny_model, tmp_path):
    folder = shutil.copytree(tiny_model(), tmp_path / "model", ignore=shutil.ignore_patterns("model.*"))
    if layout == "pickle":
        torch.save(load_file(tiny_model() / "model.safetensors"), folder / "pytorch_model.bin")
    else:
        size = "300kB" if layout == "shards" else "1GB"
        AutoModelForCausalLM.from_pretrained(tiny_model()).save_pretrained(folder, max_shard_size=size)
    needless = ["consolidated.safetensors", "model-00001-of-00009.safetensors", "original/model.safetensors"]
    needless += [
        "pytorch_model.bin",
        "original/tokenizer.model",
        "trainer_state.json",
        "data/train.txt",
        "vocab.json",
    ]
    hub.commits[FIRST] = dict.fromkeys(needless, b"{}") | contents(folder)
    ModelSource.open(NAME, weights=False)
    assert hub.sent == {name for name in contents(folder) if name.endswith((".json", ".jinja"))}
    ModelSource.open(NAME)
    assert hub.sent == set(contents(folder))


def test_weights_are_fetched_only_once_the_model_has_passed(hub):
    with pytest.raises(CraftError, match="the model's context"):
        resolve(compose([*parity(NAME), "prompt.max_tokens=20000"]))
    assert "model.safetensors" not in hub.sent
    assert resolve(compose(parity(NAME))).source.weight_files()


def test_what_plain_transformers_loads_offline_opens_without_the_hub(hub, monkeypatch):
    hub.commits[FIRST]["trainer_state.json"] = b"{}"
    snapshot_download(NAME, ignore_patterns="trainer_state.json")
    hub.commits.clear()
    assert ModelSource.open(NAME).commit == FIRST
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    AutoModelForCausalLM.from_pretrained(NAME), AutoTokenizer.from_pretrained(NAME)
    assert ModelSource.open(NAME).commit == FIRST


def test_offline_a_cache_without_weights_is_named(hub, monkeypatch):
    ModelSource.open(NAME, weights=False)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    with pytest.raises(CraftError, match=r"(?s)has no weights.*HF_HUB_OFFLINE is set"):
        ModelSource.open(NAME, weights=False)


@pytest.mark.parametrize("weights", [False, True])
@pytest.mark.parametrize(
    ("name", "revision", "refused", "reason"),
    [
        ("owner/nmae", None, {}, "not found. Check its spelling"),
        ("owner/a name", None, {}, "not a valid name"),
        (NAME, "v2", {}, "no branch, tag or commit v2"),
        (NAME, None, {"config.json": {"X-Error-Code": "GatedRepo"}}, "gated. Accept its terms"),
        (NAME, None, {"model.safetensors": {"X-Error-Code": "GatedRepo"}}, "gated. Accept its terms"),
        (NAME, None, {"model.safetensors": {"X-Error-Message": "Not in your region"}}, "403.*your region"),
    ],
)
def test_a_refusal_keeps_its_reason(name, revision, refused, reason, weights, hub):
    hub.refused = refused
    with pytest.raises(CraftError, match=reason):
        ModelSource.open(name, weights, revision)


def test_the_check_fails_for_a_repository_without_loadable_weights(hub, craft, capsys):
    hub.commits[FIRST]["onnx/model.onnx"] = hub.commits[FIRST].pop("model.safetensors")
    with pytest.raises(SystemExit):
        craft("check", *parity(NAME))
    assert "has no weights" in capsys.readouterr().out
