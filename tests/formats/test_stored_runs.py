"""Runs as earlier releases stored them. The folders here are never made again."""

import shutil
from pathlib import Path

import pytest
import torch
from lightning import Trainer
from support import checkpoint, metrics, records, run

import craft
from craft.callbacks.records import VERSION as RECORD_VERSION
from craft.cli import main
from craft.runs.checkpoint import VERSION as CHECKPOINT_VERSION

STORED = sorted(Path(__file__).parent.glob("v*"))
BEGAN_WITH = [
    "experiment=smoke",
    "model.lora.rank=1",
    "model.lora.targets=[q_proj]",
    "method.craft.warmup_steps=0",
    "rollout.tasks_per_step=2",
    "callbacks.records.groups=1",
]


@pytest.fixture(params=STORED, ids=lambda path: path.name)
def folder(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "run")


def test_the_current_formats_are_stored():
    assert checkpoint(STORED[-1])["craft"]["version"] == CHECKPOINT_VERSION
    assert records(STORED[-1], 1)[0]["version"] == RECORD_VERSION


def test_it_resumes_whole(folder):
    stored, rows, episodes = checkpoint(folder), metrics(folder), records(folder, 2)
    module = run(folder, *BEGAN_WITH, "ckpt_path=last", "steps=2")
    for name, weight in stored["state_dict"].items():
        assert weight.any() and torch.equal(module.get_parameter(name), weight)
    moments = module.trainer.optimizers[0].state_dict()["state"]
    torch.testing.assert_close(moments, stored["optimizer_states"][0]["state"], rtol=0, atol=0)

    run(folder, *BEGAN_WITH, "ckpt_path=last", "steps=3")
    after = metrics(folder)
    assert {step: after[step] for step in rows} == rows and records(folder, 2) == episodes
    lambdas = [after[step]["controller/lambda"] for step in (1, 2, 3)]
    average = (lambdas[1] - 0.005) / 0.015
    decay = stored["craft"]["config"]["method"]["craft"]["ema_decay"]
    assert lambdas[2] == pytest.approx(
        0.005 + 0.015 * (decay * average + (1 - decay) * rows[2]["credit/rho"])
    )
    assert len(set(lambdas)) == 3


def test_a_plain_trainer_validates_it(folder, tmp_path):
    module, data = craft.build(*BEGAN_WITH, "evaluation.max_tasks=2", f"run_dir={tmp_path}/validated")
    trainer = Trainer(logger=False, enable_checkpointing=False, accelerator="cpu")
    trainer.validate(module, datamodule=data, ckpt_path=folder / "checkpoints/last.ckpt")
    for name, weight in checkpoint(folder)["state_dict"].items():
        assert torch.equal(module.get_parameter(name), weight)


def test_the_commands_open_it(folder, tmp_path, capsys):
    source = f"ckpt_path={folder}/checkpoints/last.ckpt"
    main(["export", source, f"out={tmp_path}/model"])
    assert (tmp_path / "model/model.safetensors").exists()
    main(["eval", source, "evaluation.max_tasks=4"])
    assert "success" in capsys.readouterr().out.lower()
    main(["report", str(folder)])
    assert records(folder, 2)[0]["task"] in (folder / "report.html").read_text()
