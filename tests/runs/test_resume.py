"""A resumed run is the run that never stopped."""

import shutil

import pytest
import torch
from support import checkpoint, metrics, records, run, same_weights, untimed

from craft.errors import CraftError

# The other methods resume in learning/test_every_method.py, which is slow.
QUICK = ["craft"]
METHODS = [
    *QUICK,
    "sdar",
    "adaptive_cringe",
    "grpo",
    "grpo_opsd",
    "opsd",
    "rlsd",
    "skill_grpo",
    "skill_sd",
    "token_cringe",
]
# So that the controller moves within four steps.
EARLY = {
    "craft": ["method.craft.warmup_steps=0", "method.craft.ema_decay=0.5"],
    "adaptive_cringe": ["method.cringe.warmup_steps=0", "method.cringe.ema_decay=0.5"],
}


def smoke(method):
    return [
        "experiment=smoke",
        f"method={method}",
        "callbacks.report=null",
        "evaluation.max_tasks=1",
        "rollout.tasks_per_step=2",
        *EARLY.get(method, []),
    ]


@pytest.fixture(scope="module")
def straight(tmp_path_factory):
    class Folders(dict):
        def __missing__(self, method):
            self[method] = tmp_path_factory.mktemp(method)
            run(self[method], *smoke(method), "callbacks.checkpoints.keep_every=2")
            return self[method]

    return Folders()


@pytest.mark.parametrize(
    "method", [m if m in QUICK else pytest.param(m, marks=pytest.mark.slow) for m in METHODS]
)
def test_two_and_two_steps_equal_four(method, straight, tmp_path, caplog):
    caplog.set_level("INFO", "craft")
    run(tmp_path, *smoke(method), "steps=2")
    run(tmp_path, *smoke(method), f"ckpt_path={tmp_path}/checkpoints/last.ckpt")

    assert caplog.text.count("Resuming from") == caplog.text.count("last.ckpt, after step 2.") == 1
    assert same_weights(tmp_path, straight[method])
    assert untimed(metrics(tmp_path)) == untimed(metrics(straight[method]))
    assert all(records(tmp_path, step) == records(straight[method], step) for step in range(1, 5))
    ours, theirs = checkpoint(tmp_path), checkpoint(straight[method])
    assert ours["callbacks"] == theirs["callbacks"]
    torch.testing.assert_close(
        ours["optimizer_states"][0]["state"], theirs["optimizer_states"][0]["state"], rtol=0, atol=0
    )


@pytest.mark.slow
def test_every_method_ends_with_weights_of_its_own(straight):
    for index, method in enumerate(METHODS):
        assert not any(same_weights(straight[method], straight[other]) for other in METHODS[:index]), method


def test_craft_switched_off_is_sdar(straight, tmp_path):
    run(tmp_path, *smoke("craft"), "method.craft.enable=false")
    assert same_weights(tmp_path, straight["sdar"])


def test_the_controller_acts_from_the_next_step(straight):
    rows, average = metrics(straight["craft"]), 0.5
    for step in range(1, 5):
        assert rows[step]["controller/lambda"] == pytest.approx(0.005 + 0.015 * average)
        assert rows[step]["controller/mu"] == pytest.approx(0.02 - 0.015 * average)
        average = (average + rows[step]["credit/rho"]) / 2
    assert abs(average - 0.5) > 0.01


def test_an_older_checkpoint_goes_on_in_a_new_folder(straight, tmp_path):
    before = metrics(straight["craft"])
    run(tmp_path, *smoke("craft"), f"ckpt_path={straight['craft']}/checkpoints/step_000002.ckpt")
    assert same_weights(tmp_path, straight["craft"])
    assert untimed(metrics(tmp_path)) == untimed(before)
    assert records(tmp_path, 1) == records(straight["craft"], 1)
    assert metrics(straight["craft"]) == before


def test_steps_after_the_checkpoint_are_played_again(straight, tmp_path):
    folder = shutil.copytree(straight["craft"], tmp_path / "run")
    (folder / "checkpoints/step_000002.ckpt").replace(folder / "checkpoints/last.ckpt")
    run(folder, *smoke("craft"), "ckpt_path=last", "steps=3")
    assert list(metrics(folder)) == [0, 1, 2, 3]
    assert not (folder / "rollouts/step_000004.jsonl").exists()


def test_a_finished_run_resumes_to_nothing(straight, tmp_path):
    folder = shutil.copytree(straight["craft"], tmp_path / "run")
    run(folder, *smoke("craft"), "ckpt_path=last")
    assert same_weights(folder, straight["craft"])
    assert metrics(folder) == metrics(straight["craft"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (["ckpt_path=last", "method.craft.beta_pos=2"], "method.craft.beta_pos was 5.0 and is now 2"),
        (["ckpt_path=last", "model.lora.rank=2"], "model.lora.rank was 0 and is now 2"),
        (["ckpt_path=last", "model.path={other}"], "model.weights was"),
        (["ckpt_path=last", "seed=1"], "seed was 0 and is now 1"),
        (["ckpt_path=last", "env.train_games=99"], "training tasks was '1024"),
        (["ckpt_path=last", "steps=3"], "is at step 4, past steps=3"),
        ([], "already holds a run, at step 4"),
    ],
)
def test_another_run_is_refused_by_name_and_nothing_is_lost(change, message, straight, tiny_model):
    folder = straight["craft"]
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    with pytest.raises(CraftError, match=message):
        run(folder, *smoke("craft"), *(item.format(other=tiny_model()) for item in change))
    assert {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()} == before


def test_warm_up_and_adapters_resume(quick, tmp_path):
    settings = [*quick, "model.lora.rank=2", "update.warmup_fraction=1", "callbacks.checkpoints.keep_every=2"]
    settings += ["evaluation.max_tasks=1"]
    run(tmp_path / "straight", *settings)
    run(tmp_path / "resumed", *settings, f"ckpt_path={tmp_path}/straight/checkpoints/step_000002.ckpt")
    assert same_weights(tmp_path / "straight", tmp_path / "resumed")
    rates = [metrics(tmp_path / "resumed")[step]["update/lr"] for step in range(1, 5)]
    assert rates == pytest.approx([0.25e-3, 0.5e-3, 0.75e-3, 1e-3])
    assert all("lora_" in name for name in checkpoint(tmp_path / "resumed")["state_dict"])
