"""The GPU check ends, says what happened, and can fail. `.ci/older` runs the whole of it on the CPU."""

import importlib
import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import torch
from support import ROOT

from craft.learning import resuming
from craft.policy import spans


@pytest.fixture
def module(monkeypatch):
    """Only these tests see benchmarks/, whose files have such common names as `agent`."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return lambda name: importlib.import_module(f"gpu_check.{name}")


@pytest.fixture
def job(module, tmp_path):
    job = module("job").Job("part", tmp_path, True, 1, [])
    job.folder.mkdir()
    module("machine").describe(job)
    return job


def missed(job):
    checks = json.loads((job.folder / "record.json").read_text())["checks"]
    return {what for what, check in checks.items() if not check["ok"]}


def gpu_check(folder, *arguments, **environment):
    command = ["make", "gpu-check", f"PYTHON={sys.executable}", "WHEELS=none"]
    command.append(f"ARGS=--out {folder}/out.json {' '.join(arguments)}")
    done = subprocess.run(command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True)
    return done, json.loads((folder / "out.json").read_text())


@pytest.mark.parametrize(
    ("pace", "layers", "skipped", "passed"),
    [
        (0.3, [28, 28, 28], set(), True),
        (1, [4, 4, 4], {"fsdp", "ddp", "trl", "rehearsal"}, True),
        (2, [None] * 3, None, False),
    ],
)
def test_time_is_shared_out(pace, layers, skipped, passed, module, tmp_path, monkeypatch):
    """On a machine with everything, whose parts take `pace` times their guess."""
    main, clock = module("__main__"), [0.0]
    parts = {part.name: part for part in (main.MACHINE, *main.PARTS)}

    def run(stage, job, seconds):
        part = parts[job.name]
        sized = part.seconds if part.layers != "as time allows" or job.layers == 4 else parts["full"].seconds
        clock[0] += min(seconds, needed := pace * sized / len(part.stages))
        job.record(
            gpus=[{}, {}], importable={"vllm": True, "trl": True}, model={"layers": 28, "few_layers": 4}
        )
        return ["It was stopped."] * (needed > seconds)

    monkeypatch.setattr(main, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    check = main.Check(main._options([f"--out={tmp_path}/out.json"]), tmp_path, SimpleNamespace(run=run))
    assert check.run(main.PARTS) == passed and clock[0] < 480
    assert [check.parts[f"offload_{kind}"].get("layers") for kind in ("all", "moments", "idle")] == layers
    assert skipped is None or skipped == {
        name for name, part in check.parts.items() if part["status"] != "ok"
    }


@pytest.mark.slow
def test_a_crash_a_hang_and_a_missed_bound_each_fail_their_part_alone(module, tmp_path, monkeypatch):
    main, part = module("__main__"), module("parts").Part
    parts = [part(name, [f"stages.{name}"], 99) for name in ("crashes", "misses")]
    parts += [part("hangs", ["stages.hangs"], 0.5), part("after", [".machine.describe"], 99)]
    parts.insert(2, part("waits", [".machine.describe"], 99, needs=lambda _: "there is no such thing"))
    folders = (ROOT / "src", ROOT / "benchmarks", Path(__file__).parent)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, folders)))
    monkeypatch.setenv("SOME_TOKEN", "planted-secret")
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(main, "PARTS", parts)
    monkeypatch.setattr(main, "_HUNG", 30)
    assert main.main(["--tiny", f"--out={tmp_path}/out.json"]) == 1

    text = (tmp_path / "out.json").read_text()
    found = json.loads(text, parse_constant=pytest.fail)["parts"]
    assert [part["status"] for part in found.values()] == ["failed", "failed", "skipped", "failed", "ok"]
    assert found["crashes"]["before"] == 1
    assert found["crashes"]["output"][-1] == "OSError: '.../' refused SECRET at URL"
    assert found["misses"]["reason"] == "far is 2.0; undefined is nan"
    assert found["hangs"]["reason"] == "stages.hangs was stopped after 15 s."
    assert not any(private in text for private in ("planted-secret", str(tmp_path), str(ROOT), sys.prefix))
    assert not any("gpu_check.worker" in child.cmdline() for child in psutil.Process().children())
    assert not list(tmp_path.glob("craft-gpu-check-*"))


@pytest.mark.slow
def test_without_a_gpu_it_says_so_and_fails(tmp_path):
    done, report = gpu_check(tmp_path, CUDA_VISIBLE_DEVICES="")
    assert done.returncode and "PyTorch sees no GPU" in done.stdout
    assert report["result"] == "failed" and f"torch {torch.__version__}" in report["machine"]["versions"][1]


@pytest.mark.vllm
def test_vllm_and_trl_are_covered_where_they_are_installed(tmp_path):
    pytest.importorskip("trl")
    done, report = gpu_check(tmp_path, "--tiny", "--seconds 1500", "vllm", "trl")
    assert done.returncode == 0, done.stdout
    assert [part["status"] for part in report["parts"].values()] == ["ok", "ok"]
    assert all(report["speed"][phase]["trl"]["seconds"] > 0 for phase in ("rollout", "scoring", "update"))


@pytest.mark.slow
def test_a_kernel_that_sees_one_token_too_far_fails(job, module, monkeypatch):
    masks = spans.Spans._masks.func
    shifted = property(
        lambda self: [
            mask if mask is None else mask.roll(1, 1).index_fill(1, torch.tensor(0), 0)
            for mask in masks(self)
        ]
    )
    monkeypatch.setattr(spans.Spans, "_masks", shifted)
    module("kernels").compare(job)
    assert {what.partition(":")[0] for what in missed(job)} >= {
        "attention in torch.float32",
        "shared prefixes in float32, recomputed",
    }


@pytest.mark.slow
def test_a_resume_that_loses_its_moments_fails(job, module, monkeypatch):
    module("training").straight(job)
    assert not missed(job)
    lay_out = resuming.lay_out_moments

    def forgetting(checkpoint, policy):
        lay_out(checkpoint, policy)
        for moments in checkpoint["optimizer_states"][0]["state"].values():
            moments["exp_avg"].zero_()

    monkeypatch.setattr(resuming, "lay_out_moments", forgetting)
    module("training").resumed(job)
    assert missed(job) == {"error of the restored moments", "error of the resumed update"}
    checks = json.loads((job.folder / "record.json").read_text())["checks"]
    assert checks["error of the resumed update"]["value"] > 3 * module("training")._RESUMED_ERROR_ON_A_GPU
