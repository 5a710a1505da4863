"""Runs as earlier releases stored them. The folders here are never made again."""

import shutil
from pathlib import Path

import pytest
import torch
from lightning import Trainer
from support import checkpoint, metrics, records

import craft
from craft.callbacks.records import VERSION as RECORD_VERSION
from craft.cli import main
from craft.config import flatten
from craft.errors import CraftError
from craft.runs.checkpoint import VERSION as CHECKPOINT_VERSION
from craft.runs.composing import compose_run
from craft.training import train

STORED = sorted(Path(__file__).parent.glob("v*"))
DEMO = Path(craft.__file__).parent / "demo" / "model"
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
    module = train(*compose_run([*BEGAN_WITH, f"run_dir={folder}", "ckpt_path=last", "steps=2"]))
    for name, weight in stored["state_dict"].items():
        assert weight.any() and torch.equal(module.get_parameter(name), weight)
    moments = module.trainer.optimizers[0].state_dict()["state"]
    torch.testing.assert_close(moments, stored["optimizer_states"][0]["state"], rtol=0, atol=0)

    craft.train(f"ckpt_path={folder}/checkpoints/last.ckpt", "steps=3")
    before, now = (flatten(entry["craft"]["config"]) for entry in (stored, checkpoint(folder)))
    moved = {"steps", "run_dir", "ckpt_path", "model.path", "skills.path"}
    assert {key for key in before if before[key] != now[key]} == moved and now["update.dither"] is False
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


OLD_KEY, NEW_KEY = "made-up-key-of-an-old-run-0123", "made-up-key-of-today-4567"
OWN_TASK = ["env=prompts", "method=grpo", "env.train=train.jsonl", "env.test=test.jsonl"]
REWARD = "env.reward={_target_:stored_reward.length,api_key:${oc.env:JUDGE_KEY}}"


@pytest.fixture
def own_task(tmp_path, monkeypatch):
    """A LoRA run at the default rate of its day. It trained on two of its test rows, and stored a key."""
    folder = shutil.copytree(Path(__file__).with_name("own_46d144d"), tmp_path / "run")
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("JUDGE_KEY", NEW_KEY)
    return folder


def test_todays_defaults_do_not_reach_an_own_task_and_its_key_goes_no_further(own_task, tmp_path, caplog):
    branch = tmp_path / "branch"
    craft.train(*OWN_TASK, REWARD, "ckpt_path=checkpoints/last.ckpt", f"run_dir={branch}", "steps=3")
    # What that release gave for a third step.
    third = metrics(branch)[3]
    assert third["update/lr"] == 1e-6 and third["train/reward"] == pytest.approx(1.975)
    assert third["loss/total"] == pytest.approx(-0.000536831, rel=1e-3)
    assert records(branch, 3)[0]["task"] == "go to shelf 7" and "val/reward" in metrics(branch)[0]
    assert checkpoint(branch)["craft"]["config"]["model"]["activation_checkpointing"] is True
    assert [line for line in caplog.messages if "Since the checkpoint" in line and "steps" not in line] == [
        f"Since the checkpoint: model.path was 'site-packages/craft/demo/model' and is now '{DEMO}'."
    ]
    main(["report", str(own_task), "--out", str(branch / "earlier.html")])
    written = b"".join(path.read_bytes() for path in branch.rglob("*") if path.is_file())
    assert OLD_KEY in (own_task / "config.yaml").read_text()
    assert OLD_KEY.encode() not in written and NEW_KEY.encode() not in written


def test_a_run_from_elsewhere_names_no_code_by_itself(own_task):
    with pytest.raises(CraftError, match=r"names code or a server: env\.reward=.*stored_reward") as refusal:
        craft.train("ckpt_path=checkpoints/last.ckpt", "steps=3")
    assert OLD_KEY not in str(refusal.value)


def test_a_trainer_that_alone_is_given_the_checkpoint_keeps_its_settings(own_task):
    sizes = ["model.lora.rank=1", "model.lora.targets=[q_proj]", "rollout.max_response_tokens=4"]
    module, data = craft.build(*OWN_TASK, REWARD, *sizes, "run_dir=branch")
    trainer = Trainer(max_epochs=3, logger=False, enable_checkpointing=False, accelerator="cpu")
    trainer.fit(module, data, ckpt_path="checkpoints/last.ckpt")
    third = metrics(Path("branch"))[3]
    assert third["update/lr"] == 1e-6 and third["train/reward"] == pytest.approx(1.975)


@pytest.mark.parametrize(
    ("name", "code", "released"),
    [
        (
            "agent_46d144d",
            "env.agent=stored_agent.solve",
            {"train/reward": 0.61125, "train/turns": 2, "loss/kl": 0.02594242, "update/grad_norm": 0.6094219},
        ),
        (
            "guided_46d144d",
            "env.reward=stored_judge.odd",
            {"update/replayed_episodes": 3, "loss/imitation": 0.4827316, "update/grad_norm": 3.14713},
        ),
    ],
)
def test_the_next_step_is_the_one_that_the_release_took(name, code, released, tmp_path, monkeypatch):
    folder = shutil.copytree(Path(__file__).with_name(name), tmp_path / "run")
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(folder)
    craft.train(code, "ckpt_path=checkpoints/last.ckpt", "steps=3")
    third = metrics(folder)[3]
    assert {name: third[name] for name in released} == pytest.approx(released, rel=1e-3)
