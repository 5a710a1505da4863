"""Intervals, loggers and users' callbacks all count rollout steps."""

import lightning
import numpy as np
import pytest
from support import checkpoint, metrics, run


def test_intervals_follow_steps_not_updates(quick, tmp_path):
    run(tmp_path, *quick, "steps=5", "update.mini_batch_turns=5", "callbacks.checkpoints.keep_every=2")
    rows = metrics(tmp_path)
    assert list(rows) == [0, 1, 2, 3, 4, 5]
    assert all(rows[step]["update/count"] > 2 for step in range(1, 6))
    assert [step for step, row in rows.items() if "val/success" in row] == [0, 2, 4, 5]
    assert sorted(path.name for path in tmp_path.glob("checkpoints/*")) == [
        "best.ckpt",
        "last.ckpt",
        "step_000002.ckpt",
        "step_000004.ckpt",
    ]
    assert sorted(path.name for path in tmp_path.glob("rollouts/*")) == [
        f"step_00000{step}.jsonl" for step in range(1, 6)
    ]
    assert checkpoint(tmp_path)["global_step"] == 5
    assert rows[0]["val/tasks"] == 5 and "val/success/look_at_obj_in_light" in rows[0]


@pytest.mark.extras
def test_tensorboard_has_the_same_curves(quick, tmp_path):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    run(tmp_path, *quick, "logger=tensorboard", "steps=2")
    run(tmp_path, *quick, "logger=tensorboard", "ckpt_path=last")
    board = events.EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    for name in ("val/success", "credit/rho", "controller/rho_ema"):
        expected = {step: row[name] for step, row in metrics(tmp_path).items() if name in row}
        assert {event.step: event.value for event in board.Scalars(name)} == pytest.approx(expected)


@pytest.mark.slow
def test_wandb_gets_steps_on_its_x_axis(quick, tmp_path, monkeypatch):
    wandb = pytest.importorskip("wandb")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    logged, log = [], wandb.Run.log
    monkeypatch.setattr(wandb.Run, "log", lambda self, data: (logged.append(data), log(self, data)))
    run(tmp_path, *quick, "logger=wandb", "logger.wandb.offline=true")
    assert wandb.run.config["rollout"]["group_size"] == 4
    wandb.finish()
    assert [row["trainer/global_step"] for row in logged if "credit/rho" in row] == [1, 2, 3, 4]
    assert [row["trainer/global_step"] for row in logged if "val/success" in row] == [0, 2, 4]


def test_lightnings_own_callbacks_work(quick, tmp_path):
    best = "{_target_:lightning.pytorch.callbacks.ModelCheckpoint,monitor:val/success,mode:max}"
    stop = "{_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:val/tasks,patience:1}"
    run(tmp_path, *quick, "steps=8", f"+callbacks.best={best}", f"+callbacks.stop={stop}")
    rows = metrics(tmp_path)
    assert max(rows) == checkpoint(tmp_path)["global_step"] == 4
    step = max((2, 4), key=lambda step: rows[step]["val/success"])
    assert [path.name.partition("-")[2] for path in tmp_path.glob("checkpoints/epoch*")] == [
        f"step={step}.ckpt"
    ]


class NumpyState(lightning.Callback):
    def state_dict(self):
        return {"best": np.float64(1)}


def test_a_callbacks_odd_state_cannot_spoil_the_checkpoint(quick, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("support.NumpyState", NumpyState, raising=False)
    run(tmp_path, *quick, "steps=1", "+callbacks.odd._target_=support.NumpyState")
    assert "The state of NumpyState is not saved" in caplog.text
    assert list(checkpoint(tmp_path)["callbacks"]) == ["PhaseController"]
