import re
import shutil
from types import SimpleNamespace

import pytest
from support import free_port

from craft.cli import main


@pytest.fixture
def check(capsys, monkeypatch):
    """Returns each topic's status and text, having checked the exit code against them."""
    monkeypatch.setattr("craft.policy.loading.read_model", lambda *_: pytest.fail("weights were loaded"))

    def call(*arguments):
        capsys.readouterr()
        try:
            main(["check", *map(str, arguments)])
            failed = False
        except SystemExit as stop:
            failed = bool(stop.code)
        rows = re.findall(r"^(ok|warn|FAIL|skip) +(\w+) +(.*(?:\n .*)*)", capsys.readouterr().out, re.M)
        assert failed == any(status == "FAIL" for status, _, _ in rows)
        return {topic: f"{status} {text}" for status, topic, text in rows}

    return call


def test_a_good_run_passes_with_true_figures_and_nothing_is_written(check, quick, full_run, tmp_path):
    found = check(*quick, f"run_dir={tmp_path}/run")
    assert all(text.startswith("ok") for text in found.values())
    module, checkpoint = full_run
    assert f"{sum(p.numel() for p in module.policy.parameters()):,} parameters" in found["model"]
    assert "10 tasks to train on" in found["data"] and "100.0%" in found["skills"]
    size = float(re.search(r"2 checkpoints of ([\d.]+) MiB", found["disk"])[1]) * 2**20
    assert size == pytest.approx(checkpoint.stat().st_size, rel=0.1)
    assert all(phase in found["memory"] for phase in ("rollout", "scoring", "update", "node RAM"))
    assert not any(tmp_path.iterdir())


def test_every_fault_is_reported(check, quick, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    found = check(
        *quick, f"skills.path={tmp_path}/none", "sampler.max_batch=0", "trainer=gpu", "trainer.devices=99"
    )
    failed = {topic for topic, text in found.items() if text.startswith("FAIL")}
    assert failed == {"skills", "sampler", "hardware", "disk"}
    assert found["data"].startswith("ok") and found["memory"].startswith("skip")


def test_a_skipped_check_names_the_one_that_failed(check, quick, tmp_path):
    without_model = check(*quick, f"model.path={tmp_path}/none")
    assert "needs the model" in without_model["memory"]
    assert [topic for topic, said in without_model.items() if said.startswith("FAIL")] == ["model"]


def test_prompts_are_measured_on_real_observations(check, tiny_model):
    shop = ["env=webshop_toy", f"model.path={tiny_model()}"]
    longest = int(re.search(r"longest (\d+)", check(*shop)["prompts"])[1])
    assert check(*shop, f"prompt.max_tokens={longest}")["prompts"].startswith("ok")
    assert "lose part of their observation" in check(*shop, f"prompt.max_tokens={longest - 1}")["prompts"]
    assert "the model's context is 16384" in check(*shop, "prompt.max_tokens=20000")["prompts"]


def test_skills_that_match_nothing_are_named(check, quick):
    assert check(*quick, "skills.path=${packaged:skills/webshop}")["skills"].startswith("warn 0.0%")


def test_the_retriever_is_asked(check, tiny_model, tmp_path):
    model = f"model.path={tiny_model()}"
    assert "passages for 8 of 8" in check("env=search_toy", model)["retriever"]
    for split in ("train", "test"):
        (tmp_path / f"{split}.csv").write_text(f"question,answer\nWho is {split}?,Ann\n")
    found = check(
        *("env=search", model, "env.retriever=server", "env.server.retries=0"),
        f"env.server.url='http://127.0.0.1:{free_port()}'",
        *(f"env.questions.{split}={tmp_path}/{split}.csv" for split in ("train", "test")),
    )
    assert found["retriever"].startswith("FAIL") and "1 tasks to train on" in found["data"]


def test_a_resume_is_checked(check, quick, full_run):
    folder = f"run_dir={full_run[0].run.path}"
    assert "already holds a run" in check(*quick, folder)["run_dir"]
    assert check(*quick, folder, "ckpt_path=last")["resume"] == "ok from step 2"
    assert "seed was 0" in check(*quick, folder, "ckpt_path=last", "seed=1")["resume"]


def test_another_machine_is_planned_without_its_gpus_data_or_weights(check, tiny_model, tmp_path):
    model = shutil.copytree(tiny_model(), tmp_path / "m", ignore=shutil.ignore_patterns("*.safetensors"))
    plan = ["experiment=alfworld_qwen3b", f"model.path={model}", "--no-data", "trainer.devices=8"]
    found = check(*plan, "--gpu-memory", "24", "trainer.num_nodes=8")
    assert "8 x 8 GPU, strategy fsdp, passes in bfloat16" in found["hardware"]
    assert found["memory"].startswith("ok update.offload=none")
    ram = re.findall(r"(?m)^ *\w+ +(?:[\d.]+|-) +([\d.]+)", found["memory"])
    assert f"Each node needs {max(map(float, ram))} GiB of RAM" in found["memory"]
    assert re.match(r"(?s)FAIL.*update needs.*Try ", check(*plan, "--gpu-memory", "1")["memory"])
    assert "has no weights" in check(*plan)["model"]


def test_ram_is_given_only_for_another_machine(craft, capsys):
    with pytest.raises(SystemExit):
        craft("check", "--ram", "64")
    assert "needs --gpu-memory too" in capsys.readouterr().err


def test_questions_are_shown_as_read_and_skills_are_counted(check, tiny_model, tmp_path):
    (tmp_path / "nq.csv").write_text("question,answer\nWhere?,['Oslo' 'Kristiania']\nWho?,Ann\n")
    (tmp_path / "corpus.csv").write_text("text\nWho knows where?\n")
    files = "env.questions.train=nq.csv", "env.questions.test=nq.csv", "env.corpus=corpus.csv"
    found = check("env=search", f"env.data_dir={tmp_path}", *files, f"model.path={tiny_model()}")
    assert re.search(r"'Where\?'\s+answers: \['Oslo', 'Kristiania'\]", found["examples"])
    assert re.search(r"\n +\w+: 2$", found["skills"])
