"""Lightning's own callbacks act on the right step, and a resubmitted job acts as the unbroken one."""

import types
from pathlib import Path

import forks
import lightning
import pytest
import support
import torch
from lightning.pytorch.callbacks import EarlyStopping, timer
from support import checkpoint, metrics, same_weights

from craft.callbacks import timing
from craft.errors import CraftError, RunStopped
from craft.report.runs import load_run
from craft.training import summary as summarise

TRAIN = [None, 1, 5, 2, 4, 3, 0, 0, 0]
VAL = [9, 0, 3, 0, 7, 0, 5, 0, 6]
BEST = "ModelCheckpoint,monitor:val/mark,mode:max"


class Script(lightning.Callback):
    """Logs known metrics, takes ten seconds of `now` a step, and breaks the job where it is told to."""

    now = 0.0
    breaks = None

    def _reach(self, place, step, error=RuntimeError):
        if Script.breaks == (place, step):
            Script.breaks = None
            raise error("on purpose")

    def on_train_batch_start(self, trainer, module, *_):
        self._reach("start", trainer.global_step + 1)

    def on_before_backward(self, trainer, module, loss):
        step = module.step  # Within a step, `global_step` counts its updates on top.
        self._reach("first update" if trainer.global_step == step else "later update", step + 1)

    def on_train_batch_end(self, trainer, module, *_):
        Script.now += 10
        module.log("train/mark", float(TRAIN[trainer.global_step]), batch_size=1)

    def on_validation_start(self, trainer, module):
        self._reach("evaluation", trainer.global_step, RunStopped)

    def on_validation_epoch_end(self, trainer, module):
        module.log("val/mark", float(VAL[trainer.global_step]))


@pytest.fixture
def job(tiny_model, tmp_path, monkeypatch):
    """Submits the same job again, which evaluates every 2 steps. A callback is `CLASS,key:value`."""
    monkeypatch.setattr(support, "Script", Script, raising=False)
    clock = types.SimpleNamespace(monotonic=lambda: Script.now)
    monkeypatch.setattr(timer, "time", clock)
    monkeypatch.setattr(timing, "time", clock)
    small = [
        "method=grpo",
        "rollout.tasks_per_step=1",
        "rollout.max_turns=1",
        "rollout.max_response_tokens=2",
    ]
    small += ["evaluation.max_tasks=1", "update.mini_batch_turns=2", "callbacks.records=null"]
    small += ["+callbacks.script._target_=support.Script", "ckpt_path=last", "steps=6"]

    def submit(*overrides, breaks=None, folder=tmp_path, **callbacks):
        added = [
            f"+callbacks.{name}={{_target_:lightning.pytorch.callbacks.{text}}}"
            for name, text in callbacks.items()
        ]
        arguments = folder, *support.parity(tiny_model()), *small, *added, *overrides
        Script.breaks = breaks
        if breaks is None:
            return support.run(*arguments)
        with pytest.raises((RuntimeError, RunStopped), match="on purpose"):
            support.run(*arguments)

    return submit


def steps_in(folder):
    return {path.stem: torch.load(path, weights_only=True)["global_step"] for path in folder.glob("*.ckpt")}


EVERY_MODE = {
    "top": f"{BEST},save_top_k:2,save_last:link",
    "trained": "ModelCheckpoint,monitor:train/mark,mode:max,filename:best,"
    "save_last:true,save_weights_only:true",
    "thirds": "ModelCheckpoint,every_n_epochs:3,save_top_k:-1,filename:'e{step}'",
    "fifths": "ModelCheckpoint,every_n_train_steps:5,save_last:true,dirpath:'${run_dir}/own'",
    "late": "ModelCheckpoint,monitor:val/mark,every_n_train_steps:3,save_top_k:-1,filename:'v{step}'",
}


@pytest.mark.parametrize(
    "breaks",
    [
        pytest.param([], marks=pytest.mark.slow, id="unbroken"),
        pytest.param([("evaluation", 4), ("start", 6)], id="stopped-and-crashed"),
        pytest.param([("start", 4), ("evaluation", 6), None], marks=pytest.mark.slow, id="at-the-end"),
    ],
)
def test_model_checkpoint_keeps_the_same_files_however_the_job_is_cut(job, tmp_path, breaks):
    for place in [*breaks, None]:
        module = job("callbacks.checkpoints.every=100", breaks=place, **EVERY_MODE)
    assert steps_in(tmp_path / "checkpoints") == {
        "last": 6,
        **{"epoch=3-step=4": 4, "epoch=5-step=6": 6, "last-top": 6},
        **{"best": 2, "last-trained": 6},
        **{"estep=3": 3, "estep=6": 6},
        **{"vstep=4": 4, "vstep=6": 6},
    }
    assert steps_in(tmp_path / "own") == {"epoch=4-step=5": 5, "last": 5}
    assert (tmp_path / "checkpoints/last-top.ckpt").readlink() == Path("epoch=5-step=6.ckpt")
    assert "optimizer_states" in checkpoint(tmp_path)
    top = module.trainer.checkpoint_callback
    assert (Path(top.best_model_path).stem, top.best_model_score) == ("epoch=3-step=4", 7)


def test_time_and_rates_follow_the_steps_across_jobs(job, tmp_path):
    """A job may take 25 seconds, a file is due every 15, and the warm-up lasts all 6 steps."""
    callbacks = {
        "timed": "ModelCheckpoint,save_top_k:-1,filename:'{step}',"
        "train_time_interval:{_target_:datetime.timedelta,seconds:15}",
        "rates": "LearningRateMonitor,log_weight_decay:true",
    }
    settings = "+trainer.max_time='00:00:00:25'", "update.warmup_fraction=1"
    summary = summarise(job(*settings, **callbacks))
    assert "Stopped after step 3 of 6. The time limit is reached. To go on, add ckpt_path=" in summary
    assert "Finished step 6" in summarise(job(*settings, **callbacks))
    assert steps_in(tmp_path / "checkpoints") == {"step=2": 2, "step=5": 5, "best": 0, "last": 6}
    rates = {step: row["lr-AdamW"] for step, row in metrics(tmp_path).items() if "lr-AdamW" in row}
    assert rates == pytest.approx({step: 1e-3 * step / 6 for step in range(1, 7)})
    assert metrics(tmp_path)[6]["lr-AdamW-weight_decay"] == pytest.approx(0.01)


@pytest.mark.slow
def test_a_timer_counts_on_through_an_interrupted_job(job, tmp_path):
    limit = "Timer,duration:{seconds:35},interval:epoch"
    job(limit=limit, breaks=("evaluation", 2))
    assert job(limit=limit).step == 4


@pytest.mark.slow
def test_an_early_stop_is_final_until_its_callback_changes(job, tmp_path):
    stop = "EarlyStopping,monitor:train/mark,mode:max,patience:{}"
    job(stop=stop.format(1), breaks=("evaluation", 3))
    summary = summarise(job(stop=stop.format(1)))
    assert "Stopped after step 3 of 6. EarlyStopping has ended this run" in summary
    assert "after step 3     success" in summary
    assert load_run(tmp_path).final_step == checkpoint(tmp_path)["global_step"] == 3
    assert job(stop=stop.format(3)).step == load_run(tmp_path).final_step == 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "breaks", "last"),
    [
        ("monitor:val/mark,patience:1", None, 6),
        ("monitor:val/mark,patience:1,check_on_train_epoch_end:true", None, 6),
        ("monitor:val/mark,patience:1", ("evaluation", 6), 6),
        ("monitor:val/mark,stopping_threshold:6.5", ("evaluation", 4), 4),
        ("monitor:train/mark,patience:2", ("start", 4), 4),
        ("monitor:train/mark,patience:2,check_on_train_epoch_end:false", None, 6),
    ],
)
def test_patience_counts_each_logged_value_once(job, tmp_path, options, breaks, last):
    for place in (breaks, None):
        module = job("steps=8", stop=f"EarlyStopping,mode:max,{options}", breaks=place)
    assert module.step == max(metrics(tmp_path)) == checkpoint(tmp_path)["global_step"] == last


@pytest.mark.parametrize("breaks", [None, ("start", 1)])
def test_a_callback_has_its_own_hooks_again_when_the_run_has_ended(job, monkeypatch, breaks):
    stopper = EarlyStopping("val/mark")
    monkeypatch.setattr(support, "stopper", lambda: stopper, raising=False)
    job("steps=1", "+callbacks.stop._target_=support.stopper", breaks=breaks)
    assert stopper.on_validation_end.__func__ is EarlyStopping.on_validation_end


class StopsOnlyFromStepFive(EarlyStopping):
    def on_validation_end(self, trainer, module):
        if trainer.global_step >= 5:
            super().on_validation_end(trainer, module)


@pytest.mark.slow
def test_a_subclass_keeps_its_own_timing(job, monkeypatch):
    monkeypatch.setattr(support, "Late", StopsOnlyFromStepFive, raising=False)
    stop = "+callbacks.stop={_target_:support.Late,monitor:val/mark,mode:max,stopping_threshold:1}"
    assert job("steps=8", stop).step == 6


@pytest.mark.slow
def test_save_on_exception_keeps_whole_steps_only(job, tmp_path, caplog):
    rescue = f"{BEST},filename:best,save_on_exception:true"
    job("steps=4", folder=tmp_path / "unbroken")

    job("steps=4", folder=tmp_path / "whole", rescue=rescue, breaks=("first update", 4))
    assert steps_in(tmp_path / "whole/checkpoints") == {"best": 2, "best-v1": 3, "last": 3}

    job("steps=4", folder=tmp_path / "torn", rescue=rescue, breaks=("later update", 4))
    assert steps_in(tmp_path / "torn/checkpoints") == {"best": 2, "last": 2}
    assert "step 4 is only partly applied" in caplog.text

    for name in ("whole", "torn"):
        job("steps=4", folder=tmp_path / name, rescue=rescue)
        assert same_weights(tmp_path / name, tmp_path / "unbroken")


@pytest.mark.slow
@pytest.mark.parametrize("last", ["true", "link"])
def test_model_checkpoint_can_stand_in_for_the_runs_own(job, tmp_path, last):
    for steps in (1, 3):
        job(f"steps={steps}", "callbacks.checkpoints=null", mine=f"ModelCheckpoint,save_last:{last}")
    files = steps_in(tmp_path / "checkpoints")
    assert (files["last"], files["epoch=2-step=3"]) == (3, 3) and "last-v1" not in files


@pytest.mark.slow
def test_a_misspelt_monitor_saves_and_stops(job, tmp_path):
    with pytest.raises(RunStopped, match=r"callbacks.stop.monitor=val/sucess is not logged.*val/success"):
        job(stop="EarlyStopping,monitor:val/sucess")
    assert checkpoint(tmp_path)["global_step"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["ddp", "fsdp"])
def test_two_ranks_stop_and_save_together(quick, tmp_path, strategy):
    stock = "+callbacks.{}={{_target_:lightning.pytorch.callbacks.{}}}".format
    arguments = [*quick, "method=grpo", "steps=8", "ckpt_path=last", "evaluation.every=3"]
    arguments += ["trainer.devices=2", f"trainer.strategy={strategy}"]
    arguments += [
        stock("stop", "EarlyStopping,monitor:rollout/episodes,patience:1"),
        stock("best", "ModelCheckpoint,monitor:val/tasks,filename:best,save_last:link"),
        stock("timed", "ModelCheckpoint,filename:timed,train_time_interval:{_target_:datetime.timedelta}"),
    ]
    for _ in range(2):  # The second job must train no further.
        output = forks.launch(tmp_path, *arguments)
        assert output.count("Stopped after step 2 of 8") == 1
    assert steps_in(tmp_path / "checkpoints") == dict.fromkeys(["last", "best", "last-best", "timed"], 2)


@pytest.mark.parametrize(
    ("overrides", "callbacks", "message"),
    [
        ([], {"a": "ModelCheckpoint,filename:Last"}, "would write over the run's own"),
        (
            ["callbacks.checkpoints.keep_every=2"],
            {"a": "ModelCheckpoint,filename:'step_{step:06d}',auto_insert_metric_name:false"},
            "would write over the run's own step_000001.ckpt",
        ),
        ([], {"a": "ModelCheckpoint,filename:'{step:q}'"}, "is no template"),
        ([], {"a": f"ModelCheckpoint,dirpath:'{__file__}/best'"}, "is not a writable folder"),
        ([], {"a": "ModelCheckpoint,train_time_interval:60"}, "datetime.timedelta"),
        ([], {"a": BEST, "b": BEST}, "states of callbacks.a and callbacks.b"),
        (["+trainer.max_time='00:01:00:00'"], {"a": "Timer"}, "would ignore trainer.max_time"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_is_written(job, tmp_path, overrides, callbacks, message):
    with pytest.raises(CraftError, match=message):
        job(*overrides, **callbacks)
    assert not list(tmp_path.iterdir())
