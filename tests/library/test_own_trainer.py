"""craft.build under a Trainer that the user has made."""

import subprocess
import sys

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, StochasticWeightAveraging
from support import IMPORT_PATH, Counts, checkpoint, finish, free_port, metrics, parity, run, untimed

import craft
from craft.errors import CraftError

CRAFT = ["method=craft", "method.craft.warmup_steps=0", "update.warmup_fraction=0.7"]
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def command(tiny_model, tmp_path_factory):
    """The folder of three steps, as `craft train` makes them."""
    run(folder := tmp_path_factory.mktemp("command"), *parity(tiny_model()), *CRAFT, "steps=3")
    return folder


def has_weights_of(module, folder):
    saved = checkpoint(folder)["state_dict"]
    return all(torch.equal(module.get_parameter(name), weight) for name, weight in saved.items())


def test_a_plain_trainer_gives_the_commands_run_and_keeps_it_through_validate(quick, command, craft_command):
    module, data = craft.build(*quick, *CRAFT)
    trainer = lightning.Trainer(max_epochs=3)
    trainer.fit(module, data)
    assert has_weights_of(module, command)
    assert untimed(metrics(module.run.path)) == untimed(metrics(command))
    assert len({metrics(command)[step]["controller/lambda"] for step in (1, 2, 3)}) == 3

    (figures,) = trainer.validate(module, data, verbose=False)
    assert has_weights_of(module, command)
    assert figures["val/reward"] == pytest.approx(metrics(command)[3]["val/reward"])

    trainer.save_checkpoint("own.ckpt")
    assert "Wrote step 3" in craft_command("export", "ckpt_path=own.ckpt", "out=model")
    fresh, data = craft.build(*quick, *CRAFT)
    lightning.Trainer(**QUIET).validate(fresh, data, ckpt_path="own.ckpt", verbose=False)
    assert has_weights_of(fresh, command)


@pytest.fixture
def craft_command(request):
    return request.getfixturevalue("craft")


@pytest.mark.parametrize("how", ["checkpoint", "same module", "validated first"])
@pytest.mark.slow
def test_a_run_in_two_parts_equals_the_whole(quick, command, how):
    settings = [*quick, *CRAFT, "run_dir=run"]
    module, data = craft.build(*settings)
    first = lightning.Trainer(max_epochs=3, callbacks=[StopAfter(1)], **QUIET)
    if how == "validated first":
        first.validate(module, data, verbose=False)
    first.fit(module, data)
    path = first.checkpoint_callback.best_model_path if how == "checkpoint" else None
    if path:
        module, data = craft.build(*settings)
    lightning.Trainer(max_steps=3, **QUIET).fit(module, data, ckpt_path=path)
    assert has_weights_of(module, command)
    assert "val/reward" in metrics(module.run.path)[0]
    assert [row["loss/total"] for step, row in metrics(module.run.path).items() if step] == [
        metrics(command)[step]["loss/total"] for step in (1, 2, 3)
    ]


class StopAfter(lightning.Callback):
    def __init__(self, step):
        self.step = step

    def on_train_epoch_end(self, trainer, module):
        trainer.should_stop = trainer.global_step == self.step


def test_a_checkpoint_of_another_run_is_refused(quick, command):
    path = command / "checkpoints/last.ckpt"
    with pytest.raises(CraftError, match="seed was 0 and is now 1"):
        lightning.Trainer(max_epochs=4, **QUIET).fit(*craft.build(*quick, *CRAFT, "seed=1"), ckpt_path=path)
    with pytest.raises(CraftError, match="Also give fit ckpt_path"):
        lightning.Trainer(max_epochs=4, **QUIET).fit(*craft.build(*quick, *CRAFT, f"ckpt_path={path}"))
    with pytest.raises(CraftError, match="already holds a run"):
        lightning.Trainer(max_epochs=4, **QUIET).fit(*craft.build(*quick, *CRAFT, f"run_dir={command}"))


def test_the_trainers_own_callbacks_and_intervals_count_steps(quick):
    module, data = craft.build(*quick, "method=grpo")
    best = ModelCheckpoint("best", monitor="val/tasks", save_top_k=-1, filename="{step}")
    stop = EarlyStopping("val/tasks", patience=1)
    options = {"check_val_every_n_epoch": 3, "num_sanity_val_steps": 0, "callbacks": [best, stop]}
    lightning.Trainer(max_epochs=9, **options, **QUIET).fit(module, data)
    assert [step for step, row in metrics(module.run.path).items() if "val/tasks" in row] == [3, 6]
    assert sorted(path[-6:] for path in best.best_k_models) == ["3.ckpt", "6.ckpt"]


@pytest.mark.parametrize(
    ("setting", "instead"),
    [
        ({"precision": "bf16-mixed"}, "trainer.precision"),
        ({"accumulate_grad_batches": 2}, "update.mini_batch_turns"),
        ({"gradient_clip_val": 1.0}, "update.max_grad_norm"),
        ({"limit_val_batches": 0.5}, "evaluation.max_tasks"),
        ({"limit_train_batches": 10}, "max_epochs"),
        ({"val_check_interval": 5}, "evaluation.every"),
        ({"overfit_batches": 1}, "fewer rows"),
        ({"callbacks": [StochasticWeightAveraging(0.1)]}, "teacher=ema"),
    ],
)
def test_a_setting_that_would_change_the_numbers_is_refused(quick, setting, instead):
    module, data = craft.build(*quick)
    with pytest.raises(CraftError, match=instead):
        lightning.Trainer(max_epochs=1, **setting, **QUIET).fit(module, data)
    assert not hasattr(module, "policy") and not module.run.path.exists()


def test_fsdp_is_not_dropped_in_silence_nor_a_trainer_used_twice(quick):
    with pytest.raises(CraftError, match="trainer_arguments"):
        lightning.Trainer(max_epochs=1).fit(*craft.build(*quick, "trainer.strategy=fsdp"))
    trainer = lightning.Trainer(**QUIET)
    trainer.validate(*craft.build(*quick), verbose=False)
    with pytest.raises(CraftError, match="Make a new Trainer"):
        trainer.validate(*craft.build(*quick))


class Saves(lightning.Callback):
    def on_train_batch_end(self, trainer, module, *_):
        trainer.save_checkpoint(f"{trainer.global_step}.ckpt")


@pytest.mark.slow
def test_weights_that_validate_loads_are_not_trained_on_with_other_moments(quick, command):
    module, data = craft.build(*quick, *CRAFT)
    trainer = lightning.Trainer(max_epochs=3, callbacks=[Saves()], enable_checkpointing=False, **QUIET)
    trainer.fit(module, data)
    trainer.validate(module, data, ckpt_path="2.ckpt", verbose=False)
    trainer.save_checkpoint("rewound.ckpt")
    assert "optimizer_states" not in torch.load("rewound.ckpt")
    with pytest.raises(CraftError, match="Give fit ckpt_path"):
        trainer.fit(module, data)
    trainer.fit(module, data, ckpt_path="2.ckpt")
    assert has_weights_of(module, command), "the controller had moved before the user's callback saved"
    with pytest.raises(CraftError, match="Also give validate ckpt_path"):
        lightning.Trainer(**QUIET).validate(*craft.build(*quick, *CRAFT, "steps=1", "ckpt_path=2.ckpt"))


class Interrupts(lightning.Callback):
    def on_before_backward(self, trainer, module, loss):
        if trainer.global_step:  # Within a step, it counts the updates too.
            raise RuntimeError("on purpose")


def test_half_a_step_is_neither_saved_nor_continued(quick):
    module, data = craft.build(*quick, "method=grpo", "evaluation.before_training=false")
    trainer = lightning.Trainer(max_epochs=1, callbacks=[Interrupts()], **QUIET)
    with pytest.raises(RuntimeError, match="on purpose"):
        trainer.fit(module, data)
    for call in (lambda: trainer.save_checkpoint("torn.ckpt"), lambda: trainer.fit(module, data)):
        with pytest.raises(CraftError, match="Step 1 is only partly applied"):
            call()


def test_two_runs_share_no_data_module_and_no_best_score(quick):
    (module, _), (_, data) = craft.build(*quick), craft.build(*quick)
    with pytest.raises(CraftError, match="built with another module"):
        lightning.Trainer(max_epochs=1, **QUIET).fit(module, data)
    brief, saver = (
        [*quick, "method=grpo", "steps=1", "rollout.tasks_per_step=1"],
        craft.callbacks.Checkpoints(),
    )
    stop = EarlyStopping("val/reward")
    assert craft.train(*brief, "callbacks.checkpoints=null", callbacks=[saver, stop]).last_checkpoint.exists()
    assert craft.train(*brief, "callbacks.checkpoints=null", callbacks=[saver]).last_checkpoint.exists()
    with pytest.raises(CraftError, match="EarlyStopping has served another run"):
        craft.train(*brief, callbacks=[stop])


class Halve(lightning.Callback):
    def on_train_epoch_start(self, trainer, module):
        if trainer.global_step == 1:
            trainer.optimizers[0].param_groups[0]["lr"] /= 2


def test_a_rate_that_a_callback_sets_holds_also_after_a_resume(quick):
    settings = [*quick, "method=grpo", "run_dir=run", "ckpt_path=last", "rollout.tasks_per_step=1"]
    for steps in (3, 4):
        folder = craft.train(*settings, f"steps={steps}", callbacks=[Halve()]).path
    assert [metrics(folder)[step]["update/lr"] for step in range(1, 5)] == pytest.approx([1e-3] + [5e-4] * 3)


SCRIPT = """
import os, sys, time, lightning, torch, craft
from support import Counts

time.sleep(1.1 * int(os.environ.get("LOCAL_RANK", 0)))
for name in ("ddp", "fsdp"):
    sharded = ["trainer.strategy=fsdp", "trainer.devices=2"] * (name == "fsdp")
    module, data = craft.build(*sys.argv[1:], *sharded, metrics={"counts": Counts()})
    plain = {"max_epochs": 3, "strategy": "ddp", "devices": 2}
    trainer = lightning.Trainer(**module.trainer_arguments() if sharded else plain)
    trainer.fit(module, data)
    trainer.validate(module, data)
    trainer.save_checkpoint(f"{name}.ckpt")
    open(f"{name}.{trainer.global_rank}", "w").write(str(module.run.path))
"""


@pytest.mark.slow
def test_two_ranks_of_a_users_trainer_equal_one(quick, tmp_path, monkeypatch):
    settings = [*quick, *CRAFT, "steps=3", "update.lr=1e-5"]
    one = craft.train(*settings, metrics={"counts": Counts()}).path
    (tmp_path / "script.py").write_text(SCRIPT)
    monkeypatch.setenv("PYTHONPATH", IMPORT_PATH)
    monkeypatch.setenv("MASTER_PORT", str(free_port()))
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
        "text": True,
        "start_new_session": True,
    }
    finish(subprocess.Popen([sys.executable, "script.py", *settings], **options))
    for name in ("ddp", "fsdp"):
        (folder,) = {(tmp_path / f"{name}.{rank}").read_text() for rank in (0, 1)}
        for step, row in metrics(one).items():
            own = {key: value for key, value in row.items() if "counts" in key}
            assert own and own.items() <= metrics(tmp_path / folder)[step].items()
        weights = torch.load(f"{name}.ckpt", weights_only=True)["state_dict"]
        torch.testing.assert_close(weights, checkpoint(one)["state_dict"], atol=2e-5, rtol=0)
