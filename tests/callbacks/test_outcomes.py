"""What a real run stores of its evaluations, and the figure that it leads with."""

import json
import re

import pytest
import torch
from support import checkpoint, metrics, run

from craft.cli import main
from craft.report.outcomes import read_outcomes
from craft.report.runs import load_run
from craft.training import summary as summarise


def stored(folder):
    return {int(path.stem[5:]): json.loads(path.read_text()) for path in folder.glob("evaluations/*")}


def test_the_logged_figures_are_means_of_the_stored_outcomes(quick, tmp_path, capsys):
    settings = "steps=1", "method=grpo", "evaluation.with_skills=true", "evaluation.headline=success_macro"
    summary, row = summarise(run(tmp_path, *quick, *settings)), metrics(tmp_path)[1]
    assert stored(tmp_path)[0]["val"]["task_id"] == [f"test-{n}" for n in range(5)]
    for name in ("success", "success_macro", "reward", "success/look_at_obj_in_light"):
        for metric in (f"val/{name}", f"val_with_skills/{name}"):
            assert read_outcomes(load_run(tmp_path), metric, 1).mean() == pytest.approx(row[metric])
    assert row["val/success_macro"] != row["val/success"]
    assert re.search(f"after step 1 +macro success {row['val/success_macro']:.1%}  success", summary)
    assert f"step 1/1  val macro success {row['val/success_macro']:.0%}" in capsys.readouterr().out


@pytest.mark.slow
def test_a_folder_holds_the_evaluations_that_led_to_its_weights(quick, tmp_path):
    first, fork = tmp_path / "first", tmp_path / "fork"
    run(first, *quick, "callbacks.checkpoints.keep_every=2")
    straight = stored(first)
    run(fork, *quick, "steps=3", f"ckpt_path={first}/checkpoints/step_000002.ckpt")
    assert stored(fork).keys() == {0, 2, 3} and stored(fork)[2] == straight[2]

    (first / "checkpoints/step_000002.ckpt").replace(first / "checkpoints/last.ckpt")
    run(first, *quick, "steps=3", "ckpt_path=last")
    assert stored(first) == stored(fork)

    (first / "checkpoints/last.ckpt").unlink()
    run(first, *quick, "steps=1")
    (aside,) = first.glob("earlier_*/evaluations")
    assert stored(first).keys() == {0, 1} and stored(aside.parent) == stored(fork)


@pytest.mark.slow
def test_a_shop_leads_with_its_score_even_from_a_checkpoint_without_the_key(tiny_model, tmp_path, capsys):
    small = ["steps=1", "rollout.tasks_per_step=1", "rollout.max_turns=1", "rollout.max_response_tokens=2"]
    small += ["evaluation.max_tasks=1", "callbacks.report=null", f"model.path={tiny_model()}"]
    summary = summarise(run(tmp_path, "experiment=smoke", "env=webshop_toy", "method=grpo", *small))
    assert "after step 1     score 0.0  success" in summary
    assert "step 1/1  score 0 (val 0)" in capsys.readouterr().out

    old = checkpoint(tmp_path)
    del old["craft"]["config"]["evaluation"]["headline"]
    torch.save(old, tmp_path / "old.ckpt")
    main(["eval", f"ckpt_path={tmp_path}/old.ckpt", f"out={tmp_path}/result.json"])
    assert "\nScore: 0.0 without skills\n" in capsys.readouterr().out
    assert json.loads((tmp_path / "result.json").read_text())["headline"] == "score"
