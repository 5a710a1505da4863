"""The episodes' metrics against plain counts."""

import json
import random
from itertools import combinations
from statistics import fmean

import pytest
import torchmetrics
from scipy.stats import binomtest
from support import Counts, metrics, records, run

from craft.episode import Episode, Task
from craft.errors import CraftError
from craft.learning.metrics import evaluation_metrics, with_users_metrics


def episodes_of(outcomes):
    return [Episode(Task(str(task), ""), success=won) for task, own in enumerate(outcomes) for won in own]


@pytest.mark.parametrize("seed", range(10))
def test_pass_at_k_is_the_share_of_all_subsets_that_hold_a_success(seed):
    draw = random.Random(seed)
    samples, rates = draw.randint(2, 9), [draw.random() ** 2 for _ in range(12)]
    outcomes = [
        [draw.random() < rate for _ in range(samples - (task == 0))] for task, rate in enumerate(rates)
    ]
    figures = evaluation_metrics(episodes_of(outcomes), 0, samples)
    sizes = [k for k in range(1, 10) if f"pass@{k}" in figures]
    assert sizes == sorted({k for k in (1, 2, 4, 8) if k < samples} | {samples})
    for k in sizes:
        counted = [fmean(map(any, combinations(own, k))) for own in outcomes if len(own) >= k]
        assert figures[f"pass@{k}"] == pytest.approx(fmean(counted))
    assert figures["tasks"] == 12 and figures["success"] == figures["pass@1"]


@pytest.mark.parametrize("won", [0, 1, 7, 20])
@pytest.mark.parametrize("samples", [1, 4])
def test_the_interval_is_wilsons_over_tasks_however_often_each_is_played(won, samples):
    figures = evaluation_metrics(episodes_of([[task < won] * samples for task in range(20)]), 0, samples)
    expected = binomtest(won, 20).proportion_ci(method="wilson")
    assert (figures["success_low"], figures["success_high"]) == pytest.approx(tuple(expected), abs=1e-12)


def test_a_configured_metric_and_samples_reach_the_run(quick, tmp_path, craft):
    mine = "+metrics.mine._target_=support.Counts"
    run(tmp_path, *quick, "method=grpo", "steps=2", "evaluation.samples=3", mine)
    row = metrics(tmp_path)[2]
    assert (row["train/mine/episodes"], row["val/mine/episodes"], row["val/tasks"]) == (12, 15, 5)
    assert row["train/mine/turns"] == sum(len(episode["turns"]) for episode in records(tmp_path, 2))
    assert row["val/mine/turns"] >= 15
    stored = json.loads((tmp_path / "evaluations/step_000002.json").read_text())["val"]["success"]
    assert len(stored) == 5 and any(0 < rate < 1 for rate in stored)
    assert row["val/pass@3"] == pytest.approx(fmean(rate > 0 for rate in stored))
    assert f"pass@3: {row['val/pass@3']:.1%}" in craft(
        "eval", f"run_dir={tmp_path}", "ckpt_path=last", "env._target_=support.Parity"
    )


class Listed(torchmetrics.CatMetric):
    def update(self, episodes):
        super().update([episode.reward for episode in episodes])


def test_a_metric_that_cannot_be_logged_is_named():
    episodes = episodes_of([[True, False]])
    with pytest.raises(CraftError, match=r"metrics\.mine must compute one number"):
        with_users_metrics({}, {"mine": Listed()}, episodes)
    with pytest.raises(CraftError, match="would replace the run's own mine/turns"):
        with_users_metrics({"mine/turns": 1}, {"mine": Counts()}, episodes)
