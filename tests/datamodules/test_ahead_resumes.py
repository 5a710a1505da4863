"""A run that plays ahead is the same run, however it was interrupted."""

import shutil
import signal
import threading

import forks
import lightning
import pytest
import torch
from support import ROOT, checkpoint, metrics, parity, records, run, same_weights, untimed

import craft
from craft.episode import Author
from craft.errors import RunStopped
from craft.methods import Collection
from craft.methods.guided import Guided
from craft.methods.settings import checked

pytestmark = pytest.mark.slow

METHODS = sorted(path.stem for path in (ROOT / "configs/method").glob("*.yaml"))
SMALL = [
    "rollout.tasks_per_step=2",
    "prompt.template='{{ task }} {{ observation }}'",
    "evaluation.max_tasks=1",
]
SMALL += ["evaluation.every=0", "evaluation.before_training=false", "callbacks.checkpoints.every=999"]


@pytest.fixture(scope="module")
def ahead(tiny_model):
    return [*parity(tiny_model()), *SMALL, "env._target_=overlaps.Lottery", "rollout.ahead=1", "steps=6"]


@pytest.fixture(scope="module")
def straight(ahead, tmp_path_factory):
    run(folder := tmp_path_factory.mktemp("straight"), *ahead, "callbacks.checkpoints.keep_every=3")
    return folder


def trained(folder):
    rows = untimed(metrics(folder)).items()
    return {step: {name: value for name, value in row.items() if "val/" not in name} for step, row in rows}


def assert_same(folder, other):
    assert same_weights(folder, other) and trained(folder) == trained(other)
    assert all(records(folder, step) == records(other, step) for step in trained(other))
    ours, theirs = (checkpoint(f)["ahead"]["weights"] for f in (folder, other))
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0)


def mishap(name, step, folder):
    return [f"+env.mishap={name}", f"+env.step={step}", f"+env.marker={folder}/struck", "rollout.retries=0"]


def watcher(step, phase="null", fails=False):
    return f"+callbacks.watcher={{_target_:overlaps.Watcher,step:{step},phase:{phase},fails:{fails}}}"


def test_a_finished_run_with_more_steps_and_other_evaluations(ahead, straight, tmp_path):
    run(tmp_path, *ahead, "steps=3", "evaluation.every=1")
    run(tmp_path, *ahead, "ckpt_path=last", "evaluation.every=2")
    assert_same(tmp_path, straight)


def test_a_kill_in_the_rollout_that_is_played_ahead(ahead, straight, tmp_path):
    settings = [*ahead, "callbacks.checkpoints.every=3", *mishap("kill", 5, tmp_path)]
    process = forks.FORKS.Process(target=run, args=(tmp_path / "run", *settings))
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL and checkpoint(tmp_path / "run")["global_step"] == 3
    run(tmp_path / "run", *settings, "ckpt_path=last")
    assert_same(tmp_path / "run", straight)


@pytest.mark.parametrize("how", ["terminate", "outage", "stop in scoring", "bug", "bug in scoring"])
def test_an_interruption_keeps_every_whole_step(how, ahead, straight, tmp_path, monkeypatch):
    """Each comes while the batch of step 4 is played, or scored beside the rollout of step 5."""
    monkeypatch.setattr("craft.datamodules.ahead._PATIENCE", 60)
    changes = [*mishap(how, 4, tmp_path), watcher(3)]
    if how.endswith("scoring"):
        changes = [watcher(4, "old", fails="bug" in how)]
    if "bug" in how:
        rescuer = "_target_:lightning.pytorch.callbacks.ModelCheckpoint,save_on_exception:true,save_top_k:0"
        changes.append(f"+callbacks.rescuer={{{rescuer}}}")
    with pytest.raises(ValueError if "bug" in how else RunStopped, match=r"a bug|Stopped by|judge is down"):
        run(tmp_path / "run", *ahead, *changes)
    assert checkpoint(tmp_path / "run")["global_step"] == 3
    assert "craft-ahead" not in [thread.name for thread in threading.enumerate()]
    run(tmp_path / "run", *ahead, "ckpt_path=last")
    assert_same(tmp_path / "run", straight)


def test_a_plain_trainer_fits_twice(ahead, straight, tmp_path):
    module, data = craft.build(*ahead, f"run_dir={tmp_path}")
    trainer = lightning.Trainer(max_epochs=3, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(module, data)
    trainer.validate(module, datamodule=data, verbose=False)
    trainer.fit_loop.max_epochs = 6
    trainer.fit(module, data)
    trainer.save_checkpoint(tmp_path / "checkpoints/last.ckpt")
    assert same_weights(tmp_path, straight)


def test_a_resume_may_switch_it_off_and_on(ahead, straight, tmp_path):
    folder = shutil.copytree(straight, tmp_path / "run")
    (folder / "checkpoints/step_000003.ckpt").replace(folder / "checkpoints/last.ckpt")
    run(folder, *ahead, "ckpt_path=last", "steps=4", "rollout.ahead=0")
    assert "ahead" not in checkpoint(folder)
    run(folder, *ahead, "ckpt_path=last")
    rows = metrics(folder)
    assert [step for step, row in rows.items() if "ahead/logp_gap" in row] == [2, 3, 6]
    assert all(rows[step]["sampler/logp_gap_max"] < 1e-4 for step in (4, 5))


class Growing(Collection):
    """A group has two more episodes than the steps that the memory has seen."""

    def authors(self, group, round, size, memory) -> list[Author]:
        return [] if round else ["student"] * (2 + memory.get("steps", 0))


@checked
class Counting(Guided):
    collection = Growing()

    def vet(self, groups, memory):
        memory["steps"] = memory.get("steps", 0) + 1
        return {}


def test_the_methods_memory_is_as_old_as_the_weights(ahead, tmp_path):
    settings = [*ahead, "method=guided", f"method._target_={__name__}.Counting", "rollout.tasks_per_step=1"]
    run(tmp_path, *settings, "steps=3")
    run(tmp_path, *settings, "steps=5", "ckpt_path=last")
    assert [row["rollout/episodes"] for row in metrics(tmp_path).values()] == [2, 2, 3, 4, 5]


@pytest.mark.parametrize("name", sorted({*METHODS} - {"craft", "dapo", "guided", "sft", "vetted"}))
def test_the_methods_that_no_other_test_resumes_learn_from_older_weights(name, ahead, tmp_path):
    run(tmp_path, *ahead, f"method={name}", "steps=2", "rollout.tasks_per_step=1")
    row = metrics(tmp_path)[2]
    assert row["ahead/logp_gap"] > 0.01 and row["update/grad_norm"] > 0


@pytest.mark.parametrize(
    "changes",
    [
        ["method=dapo"],
        ["method=sft"],
        ["method=vetted"],
        ["model.lora.rank=2", "teacher=ema", "update.lr=1e-2"],
    ],
    ids=" ".join,
)
def test_other_ways_to_play_and_to_teach_resume(changes, ahead, tmp_path):
    settings = [*ahead, *changes, "steps=3", "rollout.tasks_per_step=1", "callbacks.checkpoints.keep_every=2"]
    run(tmp_path / "whole", *settings)
    run(tmp_path / "resumed", *settings, f"ckpt_path={tmp_path}/whole/checkpoints/step_000002.ckpt")
    assert_same(tmp_path / "resumed", tmp_path / "whole")


@pytest.mark.parametrize("strategy", ["ddp", "fsdp"])
def test_two_ranks_stop_together_and_resume(strategy, ahead, tmp_path):
    settings = [*ahead, f"trainer={strategy}", "trainer.accelerator=cpu", "trainer.devices=2"]
    settings += ["method=guided", "steps=4", "update.lr=1e-2"]
    forks.launch(tmp_path / "whole", *settings)
    with pytest.raises(AssertionError, match=r"(?s)The judge is down.*Step 2 is saved"):
        forks.launch(tmp_path / "resumed", *settings, *mishap("outage", 3, tmp_path))
    forks.launch(tmp_path / "resumed", *settings, "ckpt_path=last")
    assert_same(tmp_path / "resumed", tmp_path / "whole")
    last = metrics(tmp_path / "whole")[4]
    assert last["ahead/logp_gap"] > 0.1 and last["sampler/logp_gap_max"] < 1e-4


def test_a_bug_in_one_ranks_rollout_ends_the_job(ahead, tmp_path):
    with pytest.raises(AssertionError, match=r"(?s)a bug in the environment.*Another rank has died"):
        forks.launch(tmp_path / "run", *ahead, "trainer.devices=2", *mishap("bug", 2, tmp_path))
