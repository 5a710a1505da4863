"""The best weights, other runs' checkpoints, a resumed run's settings and its evaluations."""

import os
import shutil
from pathlib import Path

import lightning
import pytest
import torch
from support import checkpoint, metrics

import craft as library
from craft.config.composing import with_experiment
from craft.config.settings import VLLM_SAMPLER
from craft.errors import CraftError
from craft.report.comparison import compare
from craft.report.runs import load_run
from craft.runs.composing import compose_run

RUN = Path("run")
LAST = "ckpt_path=run/checkpoints/last.ckpt"
EACH_STEP = ["evaluation.every=1", "callbacks.checkpoints.keep_every=1"]


def load(name, folder=RUN):
    return torch.load(Path(folder, "checkpoints", f"{name}.ckpt"), weights_only=True)


def test_the_best_weights_are_kept_through_resumes_and_branches(own_task, craft):
    printed = craft("train", *own_task([0.1, 0.8, 0.3, 0.5, 0.9]), *EACH_STEP, "steps=2")
    best, kept = load("best"), load("step_000001")
    assert "best.ckpt  (the weights of step 1)" in printed and "optimizer_states" not in best
    torch.testing.assert_close(best["state_dict"], kept["state_dict"], rtol=0, atol=0)

    library.train(LAST, "steps=3")
    assert load("best")["global_step"] == 1
    library.train("ckpt_path=run/checkpoints/step_000002.ckpt", "run_dir=branch", "steps=3")
    assert load("best", "branch")["global_step"] == 1
    library.train(LAST, "steps=4")
    assert load("best")["global_step"] == 4 and load("best", "branch")["global_step"] == 1

    source = "ckpt_path=run/checkpoints/best.ckpt"
    assert "step 4" in craft("eval", source, "env.reward=own_code.by_step")
    assert "Wrote step 4" in craft("export", source, "out=model")


@pytest.mark.parametrize("start", ["seed=1", "ckpt_path=run/checkpoints/step_000001.ckpt"])
def test_no_checkpoint_is_overwritten(start, own_task):
    overrides = [*own_task([0.1, 0.2, 0.3]), *EACH_STEP, "steps=2"]
    library.train(*overrides)
    (RUN / "checkpoints/last.ckpt").unlink()
    before = {path.read_bytes() for path in RUN.rglob("*.ckpt")}
    library.train(*overrides, start, "update.lr=1e-2")
    assert len(before) == 3 and before < {path.read_bytes() for path in RUN.rglob("*.ckpt")}
    assert load("best")["craft"]["config"]["update"]["lr"] == 1e-2


def test_a_resume_keeps_what_it_is_not_given_again(own_task):
    stopper = "+callbacks.stop={_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:val/reward}"
    began = [*own_task(), "update.lr=3e-3", "seed=7", "+trainer.max_time=00:01:00:00", stopper]
    library.train(*began, "+logger.own={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:${run_dir}}")
    stored = checkpoint(RUN)["craft"]["config"]
    library.train(LAST, "steps=2")
    assert checkpoint(RUN)["craft"]["config"] == stored | {"steps": 2, "ckpt_path": LAST.partition("=")[2]}

    def resumed(*overrides, config_dir=None):
        return compose_run([LAST, *overrides], config_dir)[0]

    repeated = resumed(*(word for word in began if word != "update.lr=3e-3"), "env.test=other.jsonl")
    assert (repeated["update"].lr, repeated.env.test) == (3e-3, "other.jsonl")
    assert resumed("run_dir=branch").logger.own.save_dir == "branch"
    assert resumed("kl_weight=0.5").method.kl_weight == 0.5
    assert resumed("logger=csv").logger == {} and "stop" not in resumed("~callbacks.stop").callbacks
    assert "max_batch" not in resumed("sampler=vllm").sampler

    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/longer.yaml").write_text("# @package _global_\ndefaults: [own_task]\nsteps: 150\n")
    own = resumed("experiment=longer", "env=prompts", "method=grpo", config_dir=Path("mine"))
    assert (own.steps, own.seed, own["update"].lr) == (150, 7, 3e-3)

    module, data = library.build(*own_task())
    trainer = lightning.Trainer(max_epochs=3, logger=False, enable_checkpointing=False, accelerator="cpu")
    trainer.fit(module, data, ckpt_path=RUN / "checkpoints/last.ckpt")
    assert metrics(RUN)[3]["update/lr"] == 3e-3 and module.run.config["seed"] == 7


def test_a_folder_from_elsewhere_starts_no_callback(own_task, caplog):
    library.train(*own_task(), "+callbacks.own._target_=own_code.Exits")
    shutil.move(RUN, "moved")
    library.train("ckpt_path=moved/checkpoints/last.ckpt", "steps=2", "env.reward=own_code.by_step")
    assert "callbacks.own is left out" in caplog.text and checkpoint(Path("moved"))["global_step"] == 2


def test_a_checkpoint_hides_no_code_among_its_callbacks(edited):
    code = {"_target_": "builtins.print"}
    callbacks = {"a.b": code, "checkpoints": {"_target_": "craft.callbacks.Checkpoints", "every": code}}
    path = edited({"callbacks": callbacks, "metrics": {"own": code}, "logger": {"own": code}})
    config, _ = compose_run([f"ckpt_path={path}", "env._target_=support.Parity"])
    assert "builtins" not in str(config) and config.callbacks.checkpoints.every == 5


@pytest.mark.parametrize(("precision", "sampler"), [("32-true", VLLM_SAMPLER), ("auto", "auto")])
def test_the_sampler_is_chosen_again_unless_it_was_vllm_in_float32(precision, sampler, edited):
    changes = {"choices": {"experiment": "own_task"}, "trainer.precision": precision}
    path = edited(changes | {"sampler": {"_target_": VLLM_SAMPLER, "memory_fraction": 0.3}})
    config, _ = compose_run([f"ckpt_path={path}", "env._target_=support.Parity"])
    assert (config.sampler._target_, config.sampler.memory_fraction) == (sampler, 0.3)


@pytest.mark.parametrize("change", ["rows", "answers", "evaluation.temperature=0", "evaluation.max_tasks=2"])
def test_before_and_after_are_measured_alike(change, own_task, craft):
    worth = [0.9, 0.8, 0.3]
    library.train(*own_task(worth))
    own_task(worth, test="close door" if change == "rows" else "open box")
    if change == "answers":
        Path("test.jsonl").write_text(Path("test.jsonl").read_text().replace("0.9", "0.7"))
    printed = craft("train", LAST, "steps=2", *[change] * ("=" in change))
    assert "before training" not in printed and "after step 2     reward 0.3" in printed
    run = load_run(RUN)
    assert run.metrics["val_until_1/reward"] == pytest.approx({0: 0.9, 1: 0.8})
    assert 0 not in run.metrics["val/reward"]
    assert [column.step for column in compare([run], ["val/reward"], None).columns] == [None]
    (earlier,) = RUN.glob("earlier_*")
    assert load("best")["global_step"] == 2 and load("best", earlier)["global_step"] == 0


def test_an_exit_in_a_users_code_is_a_failure(own_task, refusal):
    exits = "+callbacks.own._target_=own_code.Exits"
    assert "own_code.py" in refusal("train", *own_task(), exits, "steps=3")
    assert checkpoint(RUN)["global_step"] == 1
    with pytest.raises(CraftError, match="exit"):
        library.train(LAST)
    for command in ("prepare", "check", "eval"):
        refusal(command, *own_task()[:-1], "+metrics.own._target_=own_code.exits", "env.train=own_code.exits")
    module, data = library.build(*own_task(), exits, "run_dir=own")
    with pytest.raises(SystemExit) as stop:
        lightning.Trainer(max_epochs=2, logger=False, enable_checkpointing=False, accelerator="cpu").fit(
            module, data
        )
    assert "before the work was done" in stop.value.code


def test_seed_everything_seeds_a_new_run(own_task, monkeypatch):
    monkeypatch.setenv("PL_GLOBAL_SEED", "")  # So that it is put back.
    monkeypatch.delenv("PL_GLOBAL_SEED")

    def seed_of(*overrides):
        return library.train(*overrides).config["seed"]

    assert seed_of(*own_task(), "seed=5", "run_dir=typed") == 5 and "PL_GLOBAL_SEED" not in os.environ
    module, data = library.build(*own_task(), "run_dir=built")
    lightning.seed_everything(11)
    trainer = lightning.Trainer(max_epochs=1, logger=False, enable_checkpointing=False, accelerator="cpu")
    trainer.fit(module, data)
    assert module.run.config["seed"] == 11
    assert [seed_of(*own_task()), seed_of(*own_task(), "run_dir=second")] == [11, 11]
    assert seed_of("ckpt_path=typed/checkpoints/last.ckpt") == 5


@pytest.mark.parametrize(
    ("override", "is_own"),
    [("env=mine", True), ("env._target_=a.B", True), ("+env={_target_:a.B}", True), ("env=parcel", False)],
)
def test_an_own_environment_starts_from_own_task(override, is_own):
    assert with_experiment([override]) == ["experiment=own_task"] * is_own + [override]
